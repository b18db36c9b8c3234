"""The options of a run, checked once for both the command line and `sample`."""

import math
import numbers
import os
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

from omc_mpi.errors import InputError

MAX_PARTICLES = 100_000_000
MAX_STARTS = 1024
MAX_PARAMETERS = 1000
MAX_STATISTICS = 1_000_000
MAX_U_DIM = 1_000_000
MAX_JACOBIAN_ENTRIES = 20_000_000
"""Parameters × statistics."""
MAX_PARTICLE_ENTRIES = 1_000_000_000
"""Particles × starts × parameters."""
MAX_DERIVED_ENTRIES = 100_000_000
MAX_PREDICTIVE_ENTRIES = 100_000_000
"""Predictive simulations × statistics."""
MAX_TABLE_ENTRIES = 100_000_000
"""Simulations × (parameters + statistics)."""
SEQUENCES = ("sobol", "sobol-seq", "random")
SCHEDULES = ("block", "dynamic")
TIME_UNITS = {
    "N:N": (60, 1),
    "N:N:N": (3600, 60, 1),
    "N-N": (86400, 3600),
    "N-N:N": (86400, 3600, 60),
    "N-N:N:N": (86400, 3600, 60, 1),
}


@dataclass(frozen=True)
class Settings:
    """`None` stands for `auto` in `epsilon` and `starts`, and for the default or no limit elsewhere."""

    particles: int = 5000
    epsilon: tuple[float, ...] | None = None
    method: str = "omc"
    optimizer: Any = "auto"
    starts: int | None = None
    max_simulations: int | None = None
    budget: int | None = None
    sequence: str = "sobol"
    seed: int = 0
    time_limit: float | None = None
    checkpoint_every: float = 60.0
    smooth_weights: bool = False
    predictive: int = 0
    schedule: str = "block"

    @property
    def anytime(self) -> bool:
        return self.epsilon is None and (self.budget is not None or self.time_limit is not None)

    def for_method(self) -> "Settings":
        """Without the part of a budget that the predictive needs."""
        return replace(self, budget=self.budget and self.budget - self.predictive)

    def require_predictable(self, statistics: int) -> None:
        if self.budget is not None and self.predictive >= max(self.budget, 1):
            raise InputError(f"--predictive {self.predictive} would take all of --budget {self.budget}. Raise that.")
        if self.predictive * statistics > MAX_PREDICTIVE_ENTRIES:
            raise InputError(
                f"--predictive {self.predictive:,} × {statistics:,} statistics is past the limit of "
                f"{MAX_PREDICTIVE_ENTRIES:,} numbers. Lower it: a few hundred show how the model fits."
            )

    def require_room(self, parameters: int) -> None:
        """Refuse a run whose particles rank 0 could not hold."""
        points = self.particles * (self.starts or 1)
        starts = f" × {self.starts} starts" if self.starts else ""
        size = f"{self.particles:,} particles{starts} × {parameters} parameters"
        cure = "Lower --particles."
        if points * parameters > MAX_PARTICLE_ENTRIES:
            raise InputError(f"{size} is past the limit of {MAX_PARTICLE_ENTRIES:,} numbers. {cure}")
        # Any method holds θ as gathered and as saved, and a weight, a distance and counts beside each.
        least, memory = points * (16 * parameters + 48), _memory()
        if least > memory > 0:
            raise InputError(
                f"{size} need at least {least / 2**30:.1f} GiB, and this machine has {memory / 2**30:.1f}. {cure}"
            )

    def recorded(self) -> dict[str, Any]:
        """The settings that shape the posterior, as JSON values."""
        optimizer = self.optimizer
        if not isinstance(optimizer, str):
            optimizer = getattr(optimizer, "__name__", type(optimizer).__name__)
        return {
            "particles": self.particles,
            "epsilon": list(self.epsilon) if self.epsilon else "auto",
            "method": self.method,
            "optimizer": optimizer,
            "starts": self.starts or "auto",
            "max_simulations": self.max_simulations or "default",
            "budget": "none" if self.budget is None else self.budget,
            "sequence": self.sequence,
            "seed": self.seed,
            "smooth_weights": int(self.smooth_weights),
        }


def parse_count(option: str, value: Any, least: int = 1, most: int = 2**62) -> int:
    """A whole number, which may be written as 1e6."""
    number = value
    if isinstance(value, str):
        number = int(value) if value.isdecimal() and len(value) < 30 else _to_float(value)
    whole = isinstance(number, numbers.Integral) or (isinstance(number, float) and number.is_integer())
    if isinstance(number, bool) or not whole or not least <= number <= most:
        raise InputError(f"--{option} must be a whole number from {least} to {most:,}, not {value!r}.")
    return int(number)


def parse_epsilon(value: Any) -> tuple[float, ...] | None:
    if isinstance(value, str):
        if value.strip().lower() == "auto":
            return None
        entries = value.split(",")
    else:
        try:
            entries = list(value)
        except TypeError:
            entries = [value]
    rounds = tuple(_to_float(entry) for entry in entries)
    if not rounds or not all(0 < epsilon < math.inf for epsilon in rounds):
        raise InputError(f"--epsilon must be auto or positive numbers, such as 1,0.1,0.01, not {value!r}.")
    if any(later >= earlier for earlier, later in pairwise(rounds)):
        raise InputError(f"--epsilon must decrease from round to round, such as 1,0.1,0.01, not {value!r}.")
    return rounds


def parse_seconds(option: str, value: Any) -> float:
    """Seconds, or a time as SLURM writes it. Only a bare number differs: to SLURM it is minutes."""
    seconds = _to_float(value)
    if isinstance(value, str) and (units := TIME_UNITS.get(re.sub(r"[\d.]+", "N", value.strip()))):
        seconds = sum(_to_float(part) * unit for part, unit in zip(re.split("[-:]", value), units, strict=True))
    if not 0 < seconds < math.inf:
        raise InputError(
            f"--{option} must be a positive number of seconds, MM:SS, HH:MM:SS or D-HH[:MM[:SS]], not {value!r}."
        )
    return seconds


def parse_choice(option: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(f"--{option} must be one of {', '.join(choices)}, not {value!r}.")
    return value


def _memory() -> int:
    """In bytes; 0 if it is unknown."""
    return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if hasattr(os, "sysconf") else 0


def _to_float(value: Any) -> float:
    try:
        return float(value)
    except (TypeError, ValueError, OverflowError):
        return math.nan
