"""Where a traced generator's draws come from in one simulation, and what is noted about them."""

import math
import sys
from collections import Counter, defaultdict
from collections.abc import Callable
from types import FrameType
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.laws import Law, everywhere
from omc_mpi.simulation.tracing.trace import Layout, Mode

SITE_FRAMES = 8  # Of the call stack. They tell one line of the user's from another, even through SciPy's `rvs`.
NUMBER_TYPES = (float, int, np.floating, np.integer)
SCORE = int(Mode.SCORE)  # NumPy compares with a plain integer many times faster.
PINNED = int(Mode.PINNED)
PLAIN = int(Mode.PLAIN)

PlainDraw = Callable[[], Any]
"""Makes NumPy's own draw, or raises NumPy's own error."""


class Tape:
    """Gives each draw of the layout the value that its number and mode ask for. All other draws are plain."""

    COLUMNS: dict[str, type] = {}  # The optional ones of `Traces` that it fills in.
    PROBES = False  # Whether it may go so far out that a failure is no fault.

    def __init__(self, layout: Layout, numbers: Array, modes: Array) -> None:
        self.counts: Counter[str] = Counter()
        self.calls = 0
        self.seeded = False  # Whether the simulator has taken a seed, for noise that no tape sees.
        self.released = False  # Once the simulator touches its generator's state, draws are plain and not counted.
        self.details: dict[str, Array] = {name: np.zeros(len(numbers), kind) for name, kind in self.COLUMNS.items()}
        self._columns = layout.columns
        self._counted_as = layout.counted_as
        self._numbers = numbers
        self._modes = modes
        self._log_densities = np.zeros(len(numbers))
        # Loops pin many single draws, so their densities are left for one call at the end.
        self._deferred: defaultdict[Law, list[tuple[float, ...]]] = defaultdict(list)

    def draw(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any:
        """One call of the generator, with NumPy's shape and type."""
        self.calls += 1
        if self.released:
            return plain()
        name = self._counted_as.get(name, name)
        if name not in self._columns:
            values = plain()
            self.counts[name] += getattr(values, "size", 1)
            return values
        if size is None and _are_numbers(parameters):
            return self._draw_one(name, law, plain, parameters)
        return self._draw_array(name, law, plain, parameters, size)

    def pinned_log_density(self) -> float:
        """Of the pinned draws, each given all the draws before it."""
        while self._deferred:
            law, draws = self._deferred.popitem()
            columns, values, *parameters = np.array(draws).T
            columns = columns.astype(int)
            self._log_densities[columns] = self._weigh(law, columns, values, parameters)
        return float(self._log_densities.sum())

    def _is_impossible(self) -> bool:
        """Then a pinned draw ignores invalid parameters, so that the readings still show the way to other values."""
        return self.pinned_log_density() == -np.inf

    def _weigh(self, law: Law, columns: Array | slice, values: Array, parameters: list[Array]) -> Array:
        return law.log_density_anywhere(values, *parameters)

    def _take_columns(self, name: str, count: int) -> range:
        """Those of the law's next draws. They are too few if the layout has run out."""
        made = self.counts[name]
        self.counts[name] = made + count
        return self._columns[name][made : made + count]

    def _draw_one(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...]) -> Any:
        columns = self._take_columns(name, 1)
        if not columns:
            return plain()
        column = columns.start
        mode = self._modes.item(column)
        if mode == PLAIN:
            return plain()
        parameters = tuple(map(float, parameters))
        value = self._numbers.item(column)
        if not law.valid(*parameters) and not (mode == PINNED and self._is_impossible()):
            return plain()
        if mode == PINNED:
            self._deferred[law].append((column, value, *parameters))
        elif law.accurate(*parameters):
            value = law.quantile(value, *parameters)
        else:
            return plain()
        return int(value) if law.discrete else float(value)

    def _draw_array(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any:
        try:
            arrays = [converted(parameter, float) for parameter in parameters]
            shape = _shape_of_draws(arrays, size)
        except (TypeError, ValueError):
            return plain()  # NumPy words the error.
        count = math.prod(shape)
        columns = self._take_columns(name, count)
        if not count or len(columns) < count:
            return plain()
        values = self._values(law, plain, arrays, slice(columns.start, columns.stop), shape)
        if law.discrete:
            values = values.astype(np.int64)
        return values.item() if size is None and not shape else values

    def _values(self, law: Law, plain: PlainDraw, parameters: list[Array], columns: slice, shape: tuple) -> Array:
        numbers = self._numbers[columns].reshape(shape)
        modes = self._modes[columns].reshape(shape)
        codes = modes.tobytes()  # Many times quicker to search than the array.
        if PINNED not in codes:
            return np.asarray(plain() if PLAIN in codes else self._steered(law, plain, numbers, parameters))
        if not everywhere(law.valid(*parameters)):
            return numbers.copy() if (modes == PINNED).all() and self._is_impossible() else np.asarray(plain())

        log_densities = self._weigh(law, columns, numbers, parameters)
        if SCORE not in codes and PLAIN not in codes:
            self._log_densities[columns] = log_densities.ravel()
            return numbers.copy()
        pinned = modes == PINNED
        self._log_densities[columns] = np.where(pinned, log_densities, 0.0).ravel()
        free = plain() if PLAIN in codes else self._steered(law, plain, np.where(pinned, 0.0, numbers), parameters)
        free[pinned] = numbers[pinned]  # In this order, so that NumPy's huge counts never become floats.
        return free

    def _steered(self, law: Law, plain: PlainDraw, scores: Array, parameters: list[Array]) -> Any:
        values = law.accurate_quantiles(scores, parameters)
        return plain() if values is None else values


class DetailedTape(Tape):
    """Also notes each draw, for the optional columns of `Traces`.

    It serves probes, which may pin a value that makes later parameters invalid. So pinned draws never raise here.
    """

    COLUMNS = {
        "value": float,
        "log_density": float,
        "spread": float,
        "low": float,
        "high": float,
        "discrete": bool,
        "site": np.int32,
    }
    PROBES = True

    def __init__(self, layout: Layout, numbers: Array, modes: Array) -> None:
        super().__init__(layout, numbers, modes)
        self._sites: dict[tuple, int] = {}

    def _draw_one(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...]) -> Any:
        return self._draw_array(name, law, plain, parameters, size=None)

    def _values(self, law: Law, plain: PlainDraw, parameters: list[Array], columns: slice, shape: tuple) -> Array:
        pinned = self._modes[columns] == PINNED
        if pinned.all():
            values = self._numbers[columns].reshape(shape).copy()
        else:
            values = super()._values(law, plain, parameters, columns, shape)
        low, high = law.support(*parameters)
        details = {
            "value": values,
            "log_density": law.log_density_anywhere(values, *parameters),
            "spread": law.spread(*parameters),
            "low": low,
            "high": high,
            "discrete": law.discrete,
            "site": self._site(),
        }
        for name, detail in details.items():
            self.details[name][columns].reshape(shape)[...] = detail
        self._log_densities[columns] = np.where(pinned, self.details["log_density"][columns], 0.0)
        return values

    def _site(self) -> int:
        place: list[tuple] = []
        frame: FrameType | None = sys._getframe()
        while frame and len(place) < SITE_FRAMES:
            if not frame.f_globals.get("__name__", "").startswith("omc_mpi.simulation"):
                place.append((frame.f_code, frame.f_lasti))
            frame = frame.f_back
        return self._sites.setdefault(tuple(place), len(self._sites) + 1)


def converted(parameter: Any, dtype: type) -> Array:
    """As NumPy reads a parameter: it casts numbers and lists at will, but an array only if nothing can be lost."""
    if isinstance(parameter, np.ndarray):
        return parameter.astype(dtype, casting="safe", subok=False, copy=False)
    if parameter is None or isinstance(parameter, str):
        raise TypeError(f"A parameter must be a real number, not {parameter!r}.")
    return np.asarray(parameter, dtype)


def _are_numbers(parameters: tuple[Any, ...]) -> bool:
    for parameter in parameters:  # noqa: SIM110 - Every draw pays for this, and a generator is three times slower.
        if not isinstance(parameter, NUMBER_TYPES):
            return False
    return True


def _shape_of_draws(parameters: list[Array], size: Any) -> tuple[int, ...]:
    if size is None:
        return np.broadcast(*parameters).shape if parameters else ()
    wanted = np.empty(size, bool)
    if np.broadcast(wanted, *parameters).shape != wanted.shape:
        raise ValueError("The parameters do not fit the size.")
    return wanted.shape
