"""The end of a budget: what is held back from the rounds, and the stages that may still run."""

from dataclasses import KW_ONLY, dataclass

from omc_mpi.inference.stages import R, Stage

MOST_RESERVED = 64


class BudgetSpent(Exception):
    """Raised by the driver, in the stage that it cannot pay for."""


@dataclass(frozen=True)
class Closing(Stage[R]):
    """One simulation a task, after the last round. It may use the `closing_share` of the budget too."""

    _: KW_ONLY
    typical_cost: int = 0  # No task needs headroom, so that one wave does for all.


def reserve(budget: int) -> int:
    """Held back from the rounds, chiefly because every restart simulates again to see that the model is the same."""
    return min(max(budget // 100, 2), MOST_RESERVED)


def closing_share(budget: int) -> int:
    """Half of the reserve, in whole restarts."""
    return reserve(budget) // 4 * 2
