"""The triangular Jacobian of readings that are in order, from a few simulations.

The weight needs each reading's slope by its own draw, with the earlier ones held. In a recursion, all that the earlier
draws do to a reading goes through the last few readings and draws: its `memory`. So a regression on those, over some
probes that move every draw, leaves the slope by its own. Two probes more than the regression needs test that nothing
else moves it. If the memory is long beside the series, each draw is moved alone.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy.linalg import blas

from omc_mpi.methods.exact.pinning.readings import Readings
from omc_mpi.numerics.arrays import Array

SPARE_PROBES = 2
TOOTH = 3  # In steps. Each draw moves so much further in one of the probes, which keeps the regression well posed.
COLLINEAR = 1e-5  # A singular value, beside the largest, that is mere error of the differences.
MISFIT = 1e-3  # The share of a step's own effect that may stay unexplained.


@dataclass(frozen=True)
class Triangle:
    """Changes of the gaps g and of the draws x obey G g = X x. Both matrices are lower bands, as BLAS stores them."""

    of_gaps: Array  # (lags + 1, n), like the next.
    of_draws: Array
    unexplained: Array  # (n,), like the next: the largest change in a probe that does not obey.
    response: Array  # The largest change in a probe.

    @property
    def slope(self) -> Array:
        return self.of_draws[0]

    def fits(self, step: Array, *, within: float = MISFIT) -> Array:
        """For each reading, whether it follows its own draw, and otherwise only what it should remember."""
        return self.unexplained + COLLINEAR**2 * self.response < within * np.abs(self.slope * step)

    def move_for(self, change: Array) -> Array:
        """Of the draws, that changes the gaps so. What is not finite spoils only the entries after it."""
        lags = len(self.of_gaps) - 1
        return blas.dtbsv(lags, self.of_draws, blas.dtbmv(lags, self.of_gaps, change, lower=1), lower=1)


def probes_for(chain: Readings) -> Array:
    """`(probes, n)`: the moves of the draws."""
    if is_dense(chain):
        return np.diag(chain.step)
    pattern = _pattern(_probe_count(chain), len(chain))
    return np.where(chain.discrete, np.rint(pattern), pattern) * chain.step


def is_dense(chain: Readings) -> bool:
    """Moving each draw alone assumes no memory, which is worth up to twice the probes."""
    probes = _probe_count(chain)
    return probes * (2 if chain.memory[0] > 1 else 1) >= len(chain)


def triangle_from(chain: Readings, moves: Array, changes: Array) -> Triangle:
    """From the `changes` of the gaps under the `moves` of `probes_for`."""
    missing = ~np.isfinite(changes).all(axis=0)
    changes = np.where(missing, 0.0, changes)
    if is_dense(chain):
        triangle = _from_single_moves(moves, changes)
    else:
        triangle = _by_regression(moves, changes, lags=int(chain.memory[0]))
    triangle.response[missing] = np.inf
    return triangle


def _probe_count(chain: Readings) -> int:
    return 2 * int(chain.memory[0]) + 1 + SPARE_PROBES


@lru_cache(maxsize=1)
def _pattern(probes: int, draws: int) -> Array:
    """It has no period, or a season of that length would pass for a reading's own draw."""
    teeth = np.arange(draws) % probes == np.arange(probes)[:, None]
    return TOOTH * teeth + np.random.default_rng(0).random((probes, draws))


def _from_single_moves(moves: Array, changes: Array) -> Triangle:
    count = len(moves)
    draw, reading = np.triu_indices(count)
    of_draws = np.zeros((count, count))
    of_draws[reading - draw, draw] = changes[draw, reading] / moves.diagonal()[draw]
    of_gaps = np.zeros((count, count))
    of_gaps[0] = 1.0
    by_later_draws = np.abs(np.tril(changes, k=-1)).max(axis=0)
    return Triangle(of_gaps, of_draws, by_later_draws, response=np.abs(changes).max(axis=0))


def _by_regression(moves: Array, changes: Array, *, lags: int) -> Triangle:
    count = moves.shape[1]
    columns = [_delayed(moves, lag) for lag in range(lags + 1)] + [_delayed(changes, lag) for lag in range(1, lags + 1)]
    design = np.stack(columns).T  # (n, probes, columns)
    sizes = np.abs(design).max(axis=1, keepdims=True)
    sizes[sizes == 0] = 1.0
    design /= sizes
    scaled = np.einsum("ncp,pn->nc", np.linalg.pinv(design, COLLINEAR), changes)
    unexplained = np.abs(changes - np.einsum("npc,nc->pn", design, scaled)).max(axis=0)
    factors = (scaled / sizes[:, 0]).T

    of_draws = np.zeros((lags + 1, count))
    of_gaps = np.ones((lags + 1, count))
    for lag in range(lags + 1):
        of_draws[lag, : count - lag] = factors[lag, lag:]
    for lag in range(1, lags + 1):
        of_gaps[lag, : count - lag] = -factors[lags + lag, lag:]
    return Triangle(of_gaps, of_draws, unexplained, response=np.abs(changes).max(axis=0))


def _delayed(values: Array, lag: int) -> Array:
    delayed = np.zeros(values.shape)
    delayed[:, lag:] = values[:, : values.shape[1] - lag]
    return delayed
