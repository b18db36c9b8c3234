"""Signs, which cost no simulation, that a simulator ignores its second argument, as one that seeds itself does."""

import contextlib
import copy
import dis
import inspect
from collections.abc import Iterator
from typing import Any

import numpy as np

from omc_mpi.model.model import Model, NamedSimulator


class NoiseWatch:
    """`model` is a copy whose calls are watched."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._simulate = model.simulate
        self._drawn = False
        summaries = model._observation.summaries
        self._raw_sizes = summaries.sizes_seen if summaries else set()
        if model.u_dim is None:
            self.model = copy.copy(model)
            self.model.simulate = self._watched

    @property
    def suspicious(self) -> bool:
        if isinstance(self._simulate, NamedSimulator):
            return not self._simulate.draws_noise
        return not self._drawn if self.model.u_dim is None else _never_reads_u(self._simulate)

    @property
    def has_seen_enough(self) -> bool:
        """Whether no further call could change what it says."""
        return not self.suspicious and (not self.model._observation.summaries or len(self._raw_sizes) > 1)

    @property
    def raw_size(self) -> int | None:
        """The number of values in the simulator's raw data, if that has been the same at every call."""
        return min(self._raw_sizes) if len(self._raw_sizes) == 1 else None

    def notes(self) -> tuple[bool, list[int]]:
        """What it has seen, for `recall`."""
        return self._drawn, sorted(self._raw_sizes)

    def recall(self, *, drawn: bool, raw_sizes: list[int]) -> None:
        """What it saw in calls that are now answered from a journal."""
        self._drawn |= drawn
        self._raw_sizes.update(raw_sizes)

    @contextlib.contextmanager
    def looking_away(self) -> Iterator[None]:
        drawn = self._drawn
        raw_sizes = set(self._raw_sizes)
        yield
        self._drawn = drawn
        self._raw_sizes &= raw_sizes

    def _watched(self, theta: Any, rng: np.random.Generator) -> Any:
        before = _position(rng)
        try:
            return self._simulate(theta, rng)
        finally:
            self._drawn |= _position(rng) != before


def _position(rng: np.random.Generator) -> str:
    return f"{rng.bit_generator.state} {getattr(rng.bit_generator.seed_seq, 'n_children_spawned', 0)}"


def _never_reads_u(simulate: Any) -> bool:
    """Whether the first thing that the code does with its second argument, if anything, is to replace it."""
    try:
        name = list(inspect.signature(simulate).parameters)[1]
    except (TypeError, ValueError, IndexError):
        return False
    function = inspect.unwrap(getattr(simulate, "func", simulate))
    code = getattr(function if inspect.isroutine(function) else type(function).__call__, "__code__", None)
    if code is None or name in code.co_cellvars or name not in code.co_varnames:
        return False
    for step in dis.get_instructions(code):
        if "FAST" in step.opname and name in (step.argval if isinstance(step.argval, tuple) else [step.argval]):
            return "LOAD" not in step.opname
    return True
