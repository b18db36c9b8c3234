"""How well a run used its ranks. It depends on timing, so it goes to the log and never into a result."""

import time
from dataclasses import dataclass, field

POOR = 0.6
SLOW = 30.0
"""Seconds. In a shorter run, waiting costs nothing that is worth advice."""


@dataclass
class Usage:
    ranks: int
    seconds_per_call: float
    """As the model's checks timed it, and then on average. A first call may include a compilation."""
    simulating: float = 0.0
    """Seconds in the model's functions, summed over the ranks."""
    _began: float = field(default_factory=time.monotonic)
    _elapsed: float = 0.0
    _simulations: int = 0

    def add(self, seconds: float, simulations: int) -> None:
        self.simulating, self._simulations = self.simulating + seconds, self._simulations + simulations
        if self._simulations:
            self.seconds_per_call = self.simulating / self._simulations
        self._elapsed = time.monotonic() - self._began

    def describe(self, dynamic: bool) -> str:
        share = self.simulating / (self.ranks * self._elapsed)
        who = (
            f"the {self.ranks} ranks spent {share:.0%} of their"
            if self.ranks > 1
            else f"the run spent {share:.0%} of its"
        )
        text = f"In the {self._elapsed:.1f} s after the model's checks, {who} time simulating."
        if self.ranks > 1 and share < POOR and self._elapsed > SLOW:
            text += f" With a slow simulator, {'' if dynamic else '--schedule dynamic or '}fewer ranks waste less."
        return text
