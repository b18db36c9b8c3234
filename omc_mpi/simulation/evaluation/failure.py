"""The failure of the simulator that a run shows as its example."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Failure:
    """A call that raised, or returned NaN or infinity."""

    u_index: int
    theta: list[float]
    error: str
    traceback: str = ""
    wrong_shape: bool = False

    @property
    def precedence(self) -> tuple[int, bool, list[float]]:
        """Least for the lowest u-vector, and then for one that says more. Who met it, and when, has no say."""
        return self.u_index, not self.traceback, self.theta


def foremost(first: Failure | None, second: Failure | None) -> Failure | None:
    return min(filter(None, (first, second)), key=lambda failure: failure.precedence, default=None)
