"""The tapes of a step. NumPy makes its own draw first, so that steering it another way never shifts those after it."""

from abc import ABC, abstractmethod
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.stepping.sites import Site, Sites
from omc_mpi.simulation.stepping.steering import Steer, Steering, Stepped, span_of, steered_value
from omc_mpi.simulation.tracing.laws import Law, everywhere
from omc_mpi.simulation.tracing.tape import PlainDraw, Tape
from omc_mpi.simulation.tracing.trace import Layout

VALUE = int(Steer.VALUE)  # A plain integer compares many times faster.
Target = tuple[int, int, bool]  # An element, its entry, and whether the copies lie along the last axis.
Targets = list[Target]


@dataclass(frozen=True)
class Call:
    """One call of the generator, as a copy sees it."""

    copy: int
    site: Site
    size: int  # 0 if its elements cannot be told apart by copy.
    last_axis: bool = False


class StepTape(Tape, ABC):
    def __init__(self, sites: Sites) -> None:
        super().__init__(Layout({}), numbers=np.empty(0), modes=np.empty(0))
        self._sites = sites
        self._turns: dict[int, int] = {}
        self._copy = 0
        self._noted: list[Call] | None = None

    def prepare(self, steering: Steering, stepped: Stepped, noted: list[Call] | None) -> None:
        """For one step of the copies. It fills in `stepped`; or steers nothing, and lists every call in `noted`."""
        self._steering = steering
        self._by_site = steering.draws.by_site
        self._mode = steering.mode.tolist()
        self._stepped = stepped
        self._noted = noted

    def begin(self, copy: int = 0) -> None:
        self._copy = copy
        self._turns.clear()
        self.released = False

    def draw(self, name: str, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any:
        if self.released:
            return plain()
        site = self._sites.here()
        if self._noted is not None:
            values = plain()
            self._noted.append(self._call(site, np.shape(values)))
            return values
        turns = self._by_site.get(site.number)
        if turns is None:
            return plain()
        turn = self._turns.get(site.number, 0)
        self._turns[site.number] = turn + 1
        return self._steer(turns[turn], law, plain, parameters, size) if turn in turns else plain()

    def _edges(self, entry: int) -> Array | None:
        return None if self._steering.edges is None else self._steering.edges[entry]

    @abstractmethod
    def _call(self, site: Site, shape: tuple[int, ...]) -> Call: ...

    @abstractmethod
    def _steer(self, targets: Targets, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any: ...


class OneCopyTape(StepTape):
    def __init__(self, sites: Sites) -> None:
        super().__init__(sites)
        self._unweighed: defaultdict[Law, list[tuple]] = defaultdict(list)

    def finish(self) -> None:
        """After the last copy. One call for all their densities is far quicker than one each."""
        while self._unweighed:
            law, draws = self._unweighed.popitem()
            copies, entries, values, *parameters = np.array(draws).T
            cells = (copies.astype(int), entries.astype(int))
            self._note(cells, law, values, law.log_density_anywhere(values, *parameters))
            np.add.at(self._stepped.hits, cells, 1)

    def _call(self, site: Site, shape: tuple[int, ...]) -> Call:
        return Call(self._copy, site, size=int(np.prod(shape)))

    def _steer(self, targets: Targets, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any:
        values = plain()
        if not isinstance(values, np.ndarray):
            element, entry, _ = targets[0]
            return values if element else type(values)(self._one(entry, law, values, [*map(float, parameters)]))
        arrays = [np.broadcast_to(parameter, values.shape) for parameter in parameters]
        for element, entry, _ in targets:
            if element < values.size:
                own = [float(array.flat[element]) for array in arrays]
                values.flat[element] = self._one(entry, law, values.flat[element], own)
        return values

    def _one(self, entry: int, law: Law, free: Any, parameters: list[float]) -> Any:
        mode = self._mode[entry]
        if not mode:
            return free
        number = self._steering.number.item(self._copy % len(self._steering.number), entry)
        if mode == VALUE:
            self._unweighed[law].append((self._copy, entry, number, *parameters))
            low, high = law.support(*parameters)
            return number if low <= number <= high else free
        value, log_weight = steered_value(law, parameters, mode, number, self._edges(entry))
        self._note((self._copy, entry), law, value, log_weight)
        self._stepped.hits[self._copy, entry] += 1
        if mode == Steer.SCORE:
            self._stepped.span[self._copy, entry] = span_of(law, parameters, number, value) if law.discrete else number
        return value if log_weight > -np.inf else free

    def _note(self, cells: tuple, law: Law, values: Any, log_weights: Any) -> None:
        self._stepped.value[cells] = values
        self._stepped.log_weight[cells] = log_weights
        self._stepped.discrete[cells] = law.discrete


class AllCopiesTape(StepTape):
    def _call(self, site: Site, shape: tuple[int, ...]) -> Call:
        count = len(self._stepped)
        if count not in shape[:1] + shape[-1:]:
            return Call(0, site, size=0)
        return Call(0, site, size=int(np.prod(shape)) // count, last_axis=shape[0] != count)

    def _steer(self, targets: Targets, law: Law, plain: PlainDraw, parameters: tuple[Any, ...], size: Any) -> Any:
        values = self._one_value_for_all(targets[0], law, parameters, size)
        if values is not None:
            return values
        values = plain()
        count = len(self._stepped.hits)
        shape = np.shape(values)
        for element, entry, last_axis in targets:
            mode = self._mode[entry]
            has_it = shape and shape[-1 if last_axis else 0] == count and element * count < values.size
            if not (mode and has_it):
                continue
            own = [_own_parameter(parameter, shape, element, last_axis) for parameter in parameters]
            number = np.broadcast_to(self._steering.number[:, entry], count)
            value, log_weight = steered_value(law, own, mode, number, self._edges(entry))
            # An impossible value could make a later draw raise, which would end every copy.
            np.copyto(_column(values, element, last_axis), value, where=log_weight > -np.inf, casting="unsafe")
            self._note(entry, law, value, log_weight)
            if mode == Steer.SCORE:
                self._stepped.span[:, entry] = span_of(law, own, number, value)
        return values

    def _one_value_for_all(self, target: Target, law: Law, parameters: tuple[Any, ...], size: Any) -> Array | None:
        """By far the commonest, and twice as quick. Such a step is tried only once, so NumPy's draw is not needed."""
        element, entry, _ = target
        count = len(self._stepped.hits)
        if (
            element
            or self._mode[entry] != VALUE
            or not self._steering.is_common
            or isinstance(size, np.ndarray)
            or size not in (None, count)
        ):
            return None
        value = self._steering.number.item(entry)
        arrays = [np.asarray(parameter, float)[()] for parameter in parameters]
        low, high = law.support(*arrays)
        log_weight = law.log_density(np.float64(value), *arrays)
        possible = (value >= low) & (value <= high)
        if law.discrete:  # Other laws have no density where they are invalid.
            possible &= law.valid(*arrays) & value.is_integer()
        has_its_shape = np.shape(log_weight) in ((count,), () if size else None)
        if not (has_its_shape and everywhere(possible) and everywhere(np.isfinite(log_weight))):
            return None
        self._note(entry, law, value, log_weight)
        return np.full(count, value, int if law.discrete else float)

    def _note(self, entry: int, law: Law, value: Any, log_weight: Any) -> None:
        stepped = self._stepped
        stepped.value[:, entry] = value
        stepped.log_weight[:, entry] = log_weight
        stepped.discrete[:, entry] = law.discrete
        stepped.hits[:, entry] += 1


def _column(values: Array, element: int, last_axis: bool) -> Array:
    """A view of one element of every copy."""
    if values.ndim == 1:
        return values
    rows = np.moveaxis(values, -1, 0) if last_axis else values
    place: Any = np.unravel_index(element, rows.shape[1:])
    return rows[:, *place]


def _own_parameter(parameter: Any, shape: tuple[int, ...], element: int, last_axis: bool) -> Any:
    values = np.asarray(parameter, float)
    if not values.ndim or len(shape) == 1:
        return values[()]
    return _column(np.broadcast_to(values, shape), element, last_axis)
