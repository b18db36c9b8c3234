"""`Steps`: a simulator of a series, written as one step at a time."""

import reprlib
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.observation import WrongShape
from omc_mpi.numerics.arrays import Array

Reading = Array | dict[str, Array]


class Steps:
    """A `simulate` for a series with a hidden state. It lets `exact` follow the data with a particle filter.

    Args:
        start: `start(theta, rng)` returns the state before the first time. It may be anything that can be copied.
        step: `step(state, time, theta, rng)` moves the state on to `time`, and returns it with that time's reading: a
            number, an array or a dict of them. All that it must remember belongs in the state.
        times: The times of the readings, which `observed` has along its first axis.
        vectorized: Whether both functions handle n copies at once, which is far quicker. The call is then
            `start(theta, rng, n)`, and θ is still one point. The state is an array, or a tuple or dict of arrays, and
            every state and reading has the copies along its first axis.
    """

    def __init__(
        self,
        start: Callable[..., Any],
        step: Callable[..., tuple[Any, Any]],
        times: Iterable[Any],
        vectorized: bool = False,
    ) -> None:
        if not callable(start):
            raise InputError(f"start must be a function of (theta, rng) that returns the first state, not {start!r}.")
        if not callable(step):
            raise InputError(f"step must be a function of (state, time, theta, rng), not {step!r}.")
        if isinstance(times, str) or not isinstance(times, Iterable):
            raise InputError(f"times must list the time of each reading, such as range(100), not {times!r:.80}.")
        self.start = start
        self.step = step
        self.times = tuple(times)
        self.vectorized = bool(vectorized)
        if not self.times:
            raise InputError("times is empty. List the time of each reading, such as range(100).")

    def __call__(self, theta: Any, rng: np.random.Generator) -> Reading:
        """One copy through all the times. The readings are stacked along a new first axis."""
        state = self.start(theta, rng, 1) if self.vectorized else self.start(theta, rng)
        readings = []
        for time in self.times:
            state, reading = state_and_reading(self.step(state, time, theta, rng))
            readings.append(first_copy(of_copies(reading, count=1)) if self.vectorized else of_one(reading))
        return _stacked(readings)


def state_and_reading(returned: Any) -> tuple[Any, Any]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise WrongShape(f"step returned {reprlib.repr(returned)}. End it with: return state, reading")
    return returned[0], returned[1]


def of_one(reading: Any) -> Reading:
    """As floats of its own, since the next step may alter the arrays of this one."""
    if isinstance(reading, Mapping):
        return {name: _numbers(part) for name, part in reading.items()}
    return _numbers(reading)


def of_copies(reading: Any, *, count: int) -> Reading:
    """Likewise, from a vectorised step."""
    if isinstance(reading, Mapping):
        return {name: _rows(part, count) for name, part in reading.items()}
    return _rows(reading, count)


def label_of_time(steps: Steps, index: int) -> str:
    time = steps.times[index]
    return f"{time:.10g}" if isinstance(time, float) else str(time)


def _numbers(part: Any) -> Array:
    try:
        return np.array(part, float)
    except (TypeError, ValueError):
        raise WrongShape(
            f"step returned the reading {reprlib.repr(part)}. Give a number, an array or a dict of them."
        ) from None


def _rows(part: Any, count: int) -> Array:
    values = _numbers(part)
    if not values.ndim:
        return np.full(count, values)
    if isinstance(part, tuple | list) and values.shape[1:2] == (count,):  # Several readings, each of all the copies.
        return values.swapaxes(0, 1)
    if len(values) != count:
        raise WrongShape(
            f"step returned a reading of shape {values.shape} for n = {count} copies. With vectorized=True, give every "
            "state and reading the copies along its first axis."
        )
    return values


def first_copy(reading: Reading) -> Reading:
    return {name: part[0] for name, part in reading.items()} if isinstance(reading, dict) else reading[0]


def _stacked(readings: list[Any]) -> Reading:
    try:
        if isinstance(readings[0], dict):
            return {name: np.array([reading[name] for reading in readings]) for name in readings[0]}
        return np.array(readings, float)
    except (KeyError, IndexError, TypeError, ValueError):
        raise WrongShape(
            "step returned readings of different names or shapes at different times. Return them all at every time, "
            'and mark those that were not taken by NaN in observed, with missing="skip".'
        ) from None
