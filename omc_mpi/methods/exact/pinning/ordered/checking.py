"""Whether readings are still in order at a point, and each equals the data at only one value of its draw.

It compares the search for the data with a simulation in which nothing was pinned.
"""

import numpy as np

from omc_mpi.methods.exact.pinning.ordered.chain import Chain, ChainSearch, Position
from omc_mpi.methods.exact.pinning.ordered.triangle import MISFIT, Triangle, is_dense
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Traces

EXPLOSION = 1e4  # A response so many times the usual, as in an unstable recursion, drowns a reading's own draw.
ROUNDING = 1e-15  # Of a statistic.
SAME_MOVE = 1e-3  # Relative to the move, or to the spread of the draw.


def free_position(chain: Chain, free: Traces) -> Position:
    """From one detailed trace."""
    return Position(free.value[0, chain.pins.draw], chain.gaps(free)[0], free)


def is_disproved(chain: Chain, point: int, search: ChainSearch, free: Position) -> bool:
    """It costs nothing more than the slopes, if the readings are linear in their draws."""
    end = search.end
    has_given_up = not np.isfinite(end.gap[0]) or (chain.pins.discrete.any() and search.unfinished)
    if has_given_up:  # That counts as a miss, which is right only if the simulator fails whatever it draws.
        return bool(_resolved(chain, free).all())
    triangle = search.triangle if search.found and search.triangle else chain.triangle(point, end)
    if _has_misfit(chain, end, triangle):
        return True
    if not triangle.fits(chain.pins.step).all() or not (free.traces.site[0, chain.pins.draw] > 0).all():
        return False
    if _is_linear(chain, triangle, end, free):
        return False
    # A search for counts takes them for linear, when it decides that there is no root.
    return bool(chain.pins.discrete.any()) or _has_another_root(chain, point, search, triangle, free)


def _has_misfit(chain: Chain, here: Position, triangle: Triangle) -> bool:
    """A reading that ignores its draw, or follows one that it should not; unless rounding may be to blame."""
    usual = np.abs(chain.pins.slope * chain.pins.step)
    calm = np.logical_and.accumulate(triangle.response < EXPLOSION * usual)
    return bool((calm & _resolved(chain, here) & ~triangle.fits(chain.pins.step)).any())


def _is_linear(chain: Chain, triangle: Triangle, here: Position, there: Position) -> bool:
    foreseen = here.value + triangle.move_for(there.gap - here.gap)
    return _are_the_draws(chain, foreseen, start=here, end=there)


def _has_another_root(chain: Chain, point: int, search: ChainSearch, triangle: Triangle, free: Position) -> bool:
    """The slopes must keep their signs, and a search for the free readings must give back their draws."""
    if not np.isfinite(free.gap[0]):
        return False
    far = chain.triangle(point, free)
    if _has_misfit(chain, free, far) and not is_dense(chain.pins):
        # A hidden state, such as a variance, is lost from the last reading if its draw happens to be near 0.
        far = chain.with_longer_memory().triangle(point, free)
    turned = search.found & far.fits(chain.pins.step) & (far.slope * triangle.slope < 0)
    # A factor whose sign the earlier readings decide turns a slope too, and is given up with the folds.
    if _has_misfit(chain, free, far) or turned.any():
        return True
    if not (search.found and far.fits(chain.pins.step).all()):
        return False
    back = chain.search(point, search.end, aim=free.gap)
    return back.found and not _are_the_draws(chain, back.end.value, start=search.end, end=free)


def _are_the_draws(chain: Chain, value: Array, *, start: Position, end: Position) -> bool:
    pins = chain.pins
    slack = SAME_MOVE * np.maximum(np.abs(end.value - start.value), pins.spread)
    wrong = np.abs(value - end.value) > np.where(pins.discrete, 0.5, slack)
    return not (wrong & _resolved(chain, start) & _resolved(chain, end)).any()


def _resolved(chain: Chain, here: Position) -> Array:
    """The readings up to the first that is missing, or so large that a step of its draw is lost in it."""
    pins = chain.pins
    size = np.where(pins.logged, 1 + np.abs(here.gap), np.abs(here.gap + pins.observed))
    return np.logical_and.accumulate(ROUNDING * size < MISFIT * np.abs(pins.slope * pins.step))
