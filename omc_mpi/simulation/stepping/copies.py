"""The copies of a series at one θ. A step can be tried again with other steering, and then makes the same draws."""

import copy
import itertools
import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.model import steps as stepping
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.calling.generator import ParticleStream
from omc_mpi.simulation.stepping import states
from omc_mpi.simulation.stepping.form import ReadingForm
from omc_mpi.simulation.stepping.sites import METHODS, Sites
from omc_mpi.simulation.stepping.steering import Draws, Steering, Stepped
from omc_mpi.simulation.stepping.tapes import AllCopiesTape, Call, OneCopyTape, StepTape
from omc_mpi.simulation.tracing.bits import Philox
from omc_mpi.simulation.tracing.generator import TracedGenerator

KEYS_PER_TIME = 2**32
NUMBERS = (float, int, np.number)


class OverLimit(Exception):
    """The next step would take more simulations than were set aside."""


@dataclass
class Meter:
    """Counts the steps of single copies. As many as there are times make one simulation."""

    times: int
    limit: int  # In simulations.
    steps: int = 0
    failed: int = 0
    error: str = ""  # The first.

    @property
    def simulations(self) -> int:
        return max(math.ceil(self.steps / self.times), 1)

    def charge(self, steps: int) -> None:
        if self.steps + steps > self.limit * self.times:
            raise OverLimit
        self.steps += steps

    def note_failure(self, error: BaseException, *, copies: int) -> None:
        self.failed += copies
        self.error = self.error or f"{type(error).__name__}: {error}"


class Stepper:
    """What a rank keeps from one set of copies to the next."""

    def __init__(self, model: Model, steered: Draws | None) -> None:
        """Methods that make none of the `steered` draws are NumPy's own, at its full speed."""
        assert model._steps
        self.model = model
        self.steps = model._steps
        self.entries = model._observation.size // len(self.steps.times)
        self.stream = ParticleStream(Philox)
        self.rng = TracedGenerator.on(self.stream.bits)
        self.plain = np.random.Generator(self.stream.bits)
        self.form: ReadingForm | None = None
        sites = Sites(caller=Stepper.call.__code__)
        self.tape: StepTape = AllCopiesTape(sites) if self.steps.vectorized else OneCopyTape(sites)
        self.rng.follow(self.tape)
        if steered is not None:
            self._leave_to_numpy(int(np.bitwise_or.reduce(steered.methods)))

    def copies(self, theta: Array, *, count: int, key: int, limit: int) -> "Copies":
        kind = VectorCopies if self.steps.vectorized else SingleCopies
        return kind(self, self.model.prior.argument(theta), count, key, Meter(len(self.steps.times), limit))

    def call(self, state: Any, index: int, theta: Any) -> tuple[Any, Any]:
        return stepping.state_and_reading(self.steps.step(state, self.steps.times[index], theta, self.rng))

    def form_like(self, example: stepping.Reading) -> ReadingForm:
        self.form = self.form or ReadingForm.of(self.model, example, times=len(self.steps.times))
        return self.form

    def _leave_to_numpy(self, traced: int) -> None:
        for number, name in enumerate(METHODS):
            if not traced >> number & 1:
                setattr(self.rng, name, getattr(self.plain, name))


class Copies(ABC):
    """`step` tries the next time, and `move_on` takes its last try. A copy whose step raises has a reading of NaN."""

    def __init__(self, stepper: Stepper, theta: Any, count: int, key: int, meter: Meter) -> None:
        self.stepper = stepper
        self.count = count
        self.meter = meter
        self.index = 0  # Of the next time.
        self.rows = np.zeros((count, 0))  # The whole readings of the last try, with what is not observed.
        self._theta = theta
        self._key = key
        self._ancestors = np.arange(count)  # The row of `_states` that each copy starts from.
        self._states: Any = None
        self._held = count  # The rows of `_states`.
        self._tried: Any = None

    def step(self, steering: Steering, *, only: Array | None = None, noted: list[Call] | None = None) -> Stepped:
        """Copies that are not among `only` have the steering of their last try, and need not be taken through it."""
        stepped = Stepped.blank(self.count, len(steering.mode))
        self.stepper.tape.prepare(steering, stepped, noted)
        self._try(stepped, only)
        form = self.stepper.form
        if form and self.rows.shape[1]:
            stepped.reading = self.rows.take(form.entries, axis=1)
        else:
            stepped.reading = np.full((self.count, self.stepper.entries), np.nan)
        return stepped

    def move_on(self, ancestors: Array) -> None:
        self._states = self._tried
        self._held = self.count
        self._ancestors = ancestors
        self.count = len(ancestors)
        self.index += 1

    def few(self, count: int) -> "Copies":
        """So many of them, to experiment on."""
        others = copy.copy(self)
        others._ancestors = self._ancestors[np.linspace(0, self.count - 1, count).astype(int)]
        others.count = count
        return others

    def state_fingerprint(self) -> object:
        """Of the last try."""
        return states.fingerprint(self._tried)

    def _rewind(self, copy: int = 0, *, starting: bool = False) -> None:
        self.stepper.stream.rewind_to(self._key + KEYS_PER_TIME * (self.index + 1 - starting) + copy)

    @abstractmethod
    def _try(self, stepped: Stepped, only: Array | None) -> None:
        """Sets `rows` and `_tried`."""


class VectorCopies(Copies):
    def _try(self, stepped: Stepped, only: Array | None) -> None:
        self.meter.charge(self.count)
        try:
            state = self._fresh_states()
            self._rewind()
            self.stepper.tape.begin()
            self._tried, returned = self.stepper.call(state, self.index, self._theta)
            reading = stepping.of_copies(returned, count=self.count)
            form = self.stepper.form or self.stepper.form_like(stepping.first_copy(reading))
            self.rows = form.rows(reading, count=self.count)
        except (Exception, SystemExit) as error:
            self.meter.note_failure(error, copies=self.count)
            self.rows = np.zeros((self.count, 0))

    def _fresh_states(self) -> Any:
        if not self.index and self._states is None:
            self._rewind(starting=True)
            self._states = self.stepper.steps.start(self._theta, self.stepper.plain, self.count)
            self._held = self.count
            self._ancestors = np.arange(self.count)
        return states.taken(self._states, self._ancestors, self._held)


class SingleCopies(Copies):
    _last: Stepped

    def _try(self, stepped: Stepped, only: Array | None) -> None:
        chosen = np.arange(self.count) if only is None else np.flatnonzero(only)
        self.meter.charge(len(chosen))
        self._tried = [None] * self.count if only is None else self._tried
        readings = [self._try_one(copy) for copy in chosen.tolist()]
        tape = self.stepper.tape
        assert isinstance(tape, OneCopyTape)
        tape.finish()
        rows = self._rows_of(readings)
        if only is None or not self.rows.shape[1]:
            self.rows = np.full((self.count, rows.shape[1]), np.nan)
        else:
            self.rows = self.rows.copy()
            stepped[~only] = self._last[~only]
        self.rows[chosen] = rows
        self._last = stepped

    def _try_one(self, copy: int) -> Any:
        stepper = self.stepper
        try:
            state = self._fresh_state(copy)
            self._rewind(copy)
            stepper.tape.begin(copy)
            self._tried[copy], reading = stepper.call(state, self.index, self._theta)
            if stepper.form and stepper.form.width == 1 and isinstance(reading, NUMBERS):
                return reading
            numbers = stepping.of_one(reading)
            row = stepper.form_like(numbers).rows(numbers, count=1)[0]
            return row.item() if len(row) == 1 else row
        except (Exception, SystemExit) as error:
            self.meter.note_failure(error, copies=1)
            return None

    def _fresh_state(self, copy: int) -> Any:
        if self.index:
            return states.duplicate(self._states[self._ancestors.item(copy)], self.stepper.rng)
        self._rewind(copy, starting=True)
        return self.stepper.steps.start(self._theta, self.stepper.plain)

    def _rows_of(self, readings: list[Any]) -> Array:
        form = self.stepper.form
        if form is None:
            return np.zeros((len(readings), 0))
        worked = [reading is not None for reading in readings]
        rows = np.full((len(readings), form.width), np.nan)
        rows[worked] = np.reshape(list(itertools.compress(readings, worked)), (-1, form.width))
        return rows
