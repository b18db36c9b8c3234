"""From a guess at the order to pins that have passed their tests, with the memory and the scale that suit them."""

from dataclasses import replace
from functools import partial

import numpy as np

from omc_mpi.methods.exact.pinning.ordered.chain import Chain, ChainSearch
from omc_mpi.methods.exact.pinning.ordered.checking import EXPLOSION, free_position, is_disproved
from omc_mpi.methods.exact.pinning.ordered.peeling import guess_order
from omc_mpi.methods.exact.pinning.ordered.triangle import MISFIT, Triangle, is_dense
from omc_mpi.methods.exact.pinning.probing import SAME_VALUE, Prober
from omc_mpi.methods.exact.pinning.readings import Readings, pinned_kinds
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Traces

STEP = 1e-6  # In spreads of a draw. A recursion may magnify it, and must stay linear over it.
CLOSE_FIT = MISFIT / 10  # A memory that only just suffices at these points would not at others.
LEAST_STEP = 1e-10  # Beside the value of the draw, and beside the data.


def find_order(prober: Prober, observed: Array) -> Readings | None:
    """`None` if the readings are not in order."""
    readings = guess_order(prober, observed)
    if readings.pinned.sum() < 2:
        return None
    pins = _with_memory(prober, _with_steps(prober, readings[readings.pinned]))
    return pins and _tested(prober, readings, _on_the_better_scale(prober, pins))


def tested_in_order(prober: Prober, readings: Readings) -> Readings | None:
    """Again, at other points. They may need a longer memory."""
    pins = _with_memory(prober, _with_steps(prober, readings[readings.pinned]))
    return pins and _tested(prober, readings, pins)


def may_remember_more(readings: Readings) -> bool:
    """A memory above 1 may be one that fades, as in a Gaussian process, and that fades more slowly at other θ."""
    pins = readings[readings.pinned]
    return pins.in_order and pins.memory[0] > 1 and not is_dense(pins)


def with_longer_memory(readings: Readings) -> Readings:
    return replace(readings, memory=2 * readings.memory, cost=2 * readings.cost)


def _tested(prober: Prober, readings: Readings, pins: Readings) -> Readings | None:
    """With the roots and slopes of the first point that has them. `None` if they fail, or most searches do."""
    pins = _with_steps(prober, pins)
    chain = _chain(prober, pins)
    searches: list[ChainSearch] = []
    checking = _chain(prober, pins)  # Its simulations are no part of a search's cost.
    for point in prober.points.tolist():
        searches.append(chain.search_for_the_data(point))
        if is_disproved(checking, point, searches[-1], free_position(chain, prober.base[[point]])):
            return None
        if 2 * sum(search.unfinished for search in searches) > len(prober.points):
            return None
    pins.cost = np.full(len(pins), chain.simulations / len(searches))
    for search in [search for search in searches if search.found][:1]:
        pins.root[chain.order] = search.end.value
        if search.triangle:
            pins.slope[chain.order] = search.triangle.slope
    tested = readings.map(np.copy)
    tested[pins.statistic] = pins
    return tested


def _chain(prober: Prober, pins: Readings) -> Chain:
    def trace(points: Array, values: Array) -> Traces:
        return prober.trace(points, pins.draw, values)

    return Chain(pins, trace)


def _with_steps(prober: Prober, pins: Readings) -> Readings:
    spread = np.median(prober.base.spread[:, pins.draw], axis=0)
    size = np.abs(pins.root) + np.abs(pins.observed / pins.gap_unit / pins.slope)
    step = np.where(pins.discrete, 1.0, np.maximum(STEP * spread, LEAST_STEP * size))
    return replace(pins, spread=spread, step=step, tolerance=SAME_VALUE * np.abs(pins.slope * step))


def _with_memory(prober: Prober, pins: Readings) -> Readings | None:
    """The shortest, of 1, 2, 4 and so on, that explains the readings at every point."""
    pins = replace(pins, memory=np.maximum(pins.memory, 1))
    while True:
        chain = _chain(prober, pins)
        triangles = (_triangle_at(prober, chain, point) for point in prober.points.tolist())
        misfit = next((each for each in triangles if _is_plain_misfit(chain, each)), None)
        if misfit is None:
            return _with_slopes(prober, pins)
        if is_dense(pins) or (misfit.response == 0).any():
            return None
        pins = with_longer_memory(pins)


def _is_plain_misfit(chain: Chain, triangle: Triangle) -> bool:
    """Before any slope is known, an explosion shows as a response far above the earlier ones."""
    response = triangle.response / chain.pins.step
    calm = np.logical_and.accumulate(response <= EXPLOSION * response[0])
    return bool((calm & ~triangle.fits(chain.pins.step, within=CLOSE_FIT)).any())


def _triangle_at(prober: Prober, chain: Chain, point: int) -> Triangle:
    return chain.triangle(point, free_position(chain, prober.base[[point]]))


def _with_slopes(prober: Prober, pins: Readings) -> Readings:
    chain = _chain(prober, pins)
    triangle = _triangle_at(prober, chain, point=0)
    fits = triangle.fits(chain.pins.step)
    slope = np.empty(len(pins))
    slope[chain.order] = np.where(fits, triangle.slope, triangle.slope[0])
    return replace(pins, slope=slope)


def _on_the_better_scale(prober: Prober, pins: Readings) -> Readings:
    """The log scale, if the search is shorter on that, as it is for prices and populations."""
    positive = (pins.observed > 0).all() and (prober.base.statistics[:, pins.statistic] > 0).all()
    if pins.discrete.any() or not positive:
        return pins
    logged = replace(pins, kind=pinned_kinds(fixed=False, discrete=pins.discrete, logged=True))
    return min(pins, _with_slopes(prober, logged), key=partial(_cost_of_a_search, prober))


def _cost_of_a_search(prober: Prober, pins: Readings) -> float:
    chain = _chain(prober, pins)
    return chain.simulations if chain.search_for_the_data(point=0).found else np.inf
