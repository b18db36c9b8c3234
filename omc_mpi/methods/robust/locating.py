"""Finding a batch of u-vectors' sets: draw the free parameters, search from each start, and shape the regions."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.prediction import predict
from omc_mpi.inference.stages import Setup
from omc_mpi.methods.robust.chart import Chart
from omc_mpi.methods.robust.fallback import SURE_WIDTHS, Fallback
from omc_mpi.methods.robust.regions import Regions
from omc_mpi.methods.robust.section import Section
from omc_mpi.methods.robust.shaping import shape
from omc_mpi.numerics.arrays import Array, Fields, Plan, row_dot
from omc_mpi.numerics.streams import Stream
from omc_mpi.optimizers.base import Goal
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluator import Evaluator

DEFAULT_LIMIT = 1000
SEARCH_SHARE, SHAPE_SHARE = 0.5, 0.25
"""Of a u-vector's simulations. The rest is left for its draws."""


def near_miss(plan: Plan, epsilon: float) -> float:
    """A search that ends within this distance still gets a region. Secants stop further from the minimum."""
    return epsilon + min(0.6 * epsilon, max(0.02 * epsilon, 0.15 * plan["grain"]))


def least_simulations(dim: int) -> int:
    """What one start needs, to search, to test its region and to draw in it."""
    return 6 * (dim + 1)


def simulation_limit(setup: Setup, starts: int) -> int:
    """What one u-vector may spend in a round."""
    return setup.settings.max_simulations or max(DEFAULT_LIMIT, 100 * starts * (setup.model.prior.dim + 1))


def draw_free(setup: Setup, plan: Plan, u_index: Array) -> tuple[Array, Array]:
    """θ with each u-vector's free parameters drawn, and the reciprocal of their proposal's density; 0 out of bounds."""
    prior = setup.model.prior
    free = Chart(prior, plan["solved"]).free
    whole = np.tile(prior.median, (len(u_index), 1))
    if not len(free):
        return whole, np.ones(len(u_index))
    fallback, shares = Fallback(plan, prior, free, SURE_WIDTHS), plan["free_shares"]
    uniform = Stream(setup.settings.seed, "free").uniform(u_index, len(free) + 2)
    whole[:, free] = fallback.draw(np.searchsorted(np.cumsum(shares)[:-1], uniform[:, 0]), uniform[:, 1:])
    return whole, fallback.prior.contains(whole[:, free]) / row_dot(fallback.densities(whole[:, free]), shares)


def spread_starts(setup: Setup, chart: Chart, sequence: Array, turn: Array) -> Array:
    return chart.prior.from_unit(Stream(setup.settings.seed, "starts").spread(sequence, chart.prior.dim, turn))


@dataclass(frozen=True)
class Located:
    regions: Regions
    nearest: Fields
    """The `theta`, `distance` and `status` at the best end of each u-vector's searches."""
    cost: Array
    """The simulations of each start."""


def locate(setup: Setup, plan: Plan, evaluator: Evaluator, whole: Array, possible: Array) -> Located:
    """The plan's `anchors` are starts, or NaN for one spread over the prior. Those from `regular` on are spares,
    for the u-vectors that have no region yet."""
    chart, epsilon, slots = Chart(setup.model.prior, plan["solved"]), plan["epsilon"], len(plan["anchors"])
    count, limit = len(evaluator.tasks), simulation_limit(setup, slots)
    regions, cost = Regions.none(count, slots, chart.prior.dim), np.zeros((count, slots), np.int32)
    status = np.where(possible, Status.REJECTED, Status.OUTSIDE_PRIOR).astype(np.int8)
    nearest = {"theta": whole.copy(), "distance": np.full(count, np.inf), "status": status}
    for slot in range(slots):
        spare = slot >= plan["regular"]
        rows = np.flatnonzero(possible & ~(spare & regions.present.any(axis=1)))
        if not len(rows):
            break
        section = Section(setup, plan, evaluator, rows, whole[rows], slot, int(SEARCH_SHARE * limit) // slots)
        anchored = not np.isnan(plan["anchors"][slot, 0])
        goal = Goal(epsilon, near=anchored, persist=not anchored)
        before = evaluator.spent[rows]
        searches = section.search(_starts(setup, plan, section, slot), plan["guesses"][slot], goal)

        better = searches.distance < nearest["distance"][rows]
        nearest["theta"][rows[better]] = chart.place(whole[rows], searches.theta)[better]
        nearest["distance"][rows[better]] = searches.distance[better]
        # The fallback's draws have the last word on a search that stalled.
        stalled = searches.status == int(Status.STALLED)
        nearest["status"][rows[better]] = np.where(stalled, Status.REJECTED, searches.status)[better]
        close = searches.distance <= near_miss(plan, epsilon)
        new = np.flatnonzero(close & ~(regions.radius(rows, searches.theta) <= 1.1).any(axis=1))
        if len(new):
            section.limit += int(SHAPE_SHARE * limit) // slots
            regions.put(rows[new], slot, *shape(section, searches, new, epsilon))
        cost[rows, slot] = evaluator.spent[rows] - before
    return Located(regions, nearest, cost)


def _starts(setup: Setup, plan: Plan, section: Section, slot: int) -> Array:
    count = len(section.owner)
    if np.isnan(plan["anchors"][slot, 0]):
        return spread_starts(setup, section.chart, section.address, np.full(count, slot))
    if slot == 0 and "coefficients" in plan:
        return predict(plan, section.u, section.prior)
    return np.tile(plan["anchors"][slot], (count, 1))
