"""The survey behind the choice of a method. `check` runs it too."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.inference.transforms import take_census
from omc_mpi.methods.exact.method import MOST_FOLDED, pins_u
from omc_mpi.methods.exact.pinning.pinning import Pinning
from omc_mpi.methods.exact.pinning.sampler import NOMINAL_BUDGET
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.checks.resolution import SMALL_COUNT
from omc_mpi.simulation.checks.slopes import LONG, ROUGH, SHORT
from omc_mpi.simulation.evaluation.evaluator import Evaluator

POINTS, ATTEMPTS = 6, 16
ROUNDING = 1e-10  # A relative change that is none, as of a spread when only the mean moves.
COST_PER_UNKNOWN, COST_PER_STATISTIC = 500, 400
"""What solving needs of a budget: so that its pilot leaves most of it to another method, and for its draws."""
COST_OF_ATOMS, GROWTH_PER_ATOM, SEARCH_FACTOR = 250, 3, 10
"""The same for readings that lie on a clip or a floor. Those match only by chance, and the chances multiply. The factor
applies if the others' roots must be searched for at each θ."""


@dataclass
class Steps(Rows):
    statistics: Array  # (n, 3, Dy): at a draw from the prior, and a short and a long step in θ from it.


@dataclass(frozen=True)
class SlopeTest(Plan[Steps]):
    gives = Steps

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Steps:
        model, prior, tasks = setup.model, setup.model.prior, evaluator.tasks
        stream = Stream(setup.settings.seed, "slope test")
        statistics = np.full((len(tasks), 3, len(model.observed)), np.nan)
        for attempt in range(ATTEMPTS):
            if not len(rows := np.flatnonzero(np.isnan(statistics[:, 0, 0]))):
                break
            uniform = stream.uniform(tasks[rows], 2 * prior.dim + (model.u_dim or 1), attempt)
            unit, lengths, u = np.split(uniform, [prior.dim, 2 * prior.dim], axis=1)
            statistics[rows, 0] = evaluator.statistics(rows, theta := prior.draw(unit), u)
            inwards = np.where(prior.upper - theta >= theta - prior.lower, 1.0, -1.0) * ~prior.discrete
            direction = (1 + lengths) / 2 * inwards * prior.bending_length(theta)
            worked = np.isfinite(statistics[rows, 0, 0])
            for column, step in enumerate((SHORT, LONG), start=1):
                statistics[rows[worked], column] = evaluator.statistics(
                    rows[worked], (theta + step * direction)[worked], u[worked]
                )
        return Steps(statistics)


def rank_methods(setup: Setup, driver: Driver) -> Iterator[tuple[str, Finding]]:
    """Each with its reason, best first. A later one is looked into only when it is asked for."""
    model, prior = setup.model, setup.model.prior
    smooth = _smooth_statistics(driver, model.observed)
    if smooth.all() and len(model.observed) == prior.dim and not prior.discrete.any():
        yield "omc", findings.SQUARE()
    if prior.transports and (reason := _exact_reason(setup, driver, smooth)):
        yield "exact", reason
    yield "synthetic", findings.UNSOLVABLE() if smooth.all() else findings.NOT_SMOOTH_IN_THETA()


def _smooth_statistics(driver: Driver, observed: Array) -> Array:
    """Those that are no small counts, and whose slope does not depend on the step at most points where they move."""
    statistics = driver.run(Stage("slopes", SlopeTest(), POINTS, typical_cost=3)).rows.statistics
    statistics = statistics[np.isfinite(statistics).all(axis=(1, 2))]
    changes = statistics[:, 1:] - statistics[:, :1]
    changes[np.abs(changes) < ROUNDING * np.abs(statistics[:, :1])] = 0
    short, long = changes[:, 0] / SHORT, changes[:, 1] / LONG
    rough = np.abs(short - long) > ROUGH * np.maximum(np.abs(short), np.abs(long))
    counts = (statistics % 1 == 0).all(axis=(0, 1)) & (np.abs(observed) < SMALL_COUNT)
    return ~counts & (3 * rough.sum(axis=0) <= np.count_nonzero(long, axis=0))


def _exact_reason(setup: Setup, driver: Driver, smooth: Array) -> Finding | None:
    model, unpinned = setup.model, np.ones(len(smooth), bool)
    layout = {"normal": model.u_dim} if model.u_dim else take_census(driver)[0]
    if not layout:
        return None
    if not model.u_dim or pins_u(model):
        match = Pinning(setup, driver, layout).first_match()
        pinned, atoms = match.draw >= 0, int(match.atom.sum())
        cost = COST_OF_ATOMS * GROWTH_PER_ATOM**atoms * (1 if match.fixed[pinned].all() else SEARCH_FACTOR)
        if atoms and not _affordable(setup, driver, "atoms", cost):
            return None
        if pinned.all() or (not model.u_dim and not match.smooth.any() and 2 * pinned.sum() >= len(pinned)):
            return findings.OWN_DRAWS()
        if not model.u_dim:
            unpinned = ~pinned
            if match.folded.sum() > MOST_FOLDED or match.unsteered[unpinned].any() or (unpinned & ~match.smooth).any():
                return None
    cost = COST_PER_UNKNOWN * (model.prior.dim + sum(layout.values())) + COST_PER_STATISTIC * unpinned.sum()
    return findings.SMOOTH_NOISE() if _affordable(setup, driver, "solving", cost) and smooth[unpinned].all() else None


def _affordable(setup: Setup, driver: Driver, name: str, cost: float) -> bool:
    return driver.remember(f"{name}-affordable", bool(cost <= (setup.settings.budget or NOMINAL_BUDGET)))
