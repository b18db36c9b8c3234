"""Which statistics change smoothly with θ: their slopes over a short and a long step agree."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Plan, Setup, Stage
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.checks.resolution import SMALL_COUNT
from omc_mpi.simulation.checks.slopes import LONG, ROUGH, SHORT
from omc_mpi.simulation.evaluation.evaluator import Evaluator

SLOPE_POINTS = 6
SLOPE_ATTEMPTS = 16  # For each, until the simulator works.
NO_CHANGE = 1e-10  # A relative one, as of a spread when only the mean moves.


@dataclass
class Stepped(Rows):
    statistics: Array  # (n, 3, Dy): at a draw from the prior, and a short and a long step in θ from it.


@dataclass(frozen=True)
class SlopeTest(Plan[Stepped]):
    gives = Stepped

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Stepped:
        statistics = np.full((len(evaluator.tasks), 3, len(setup.model.observed)), np.nan)
        for attempt in range(SLOPE_ATTEMPTS):
            failed = np.flatnonzero(np.isnan(statistics[:, 0, 0]))
            if not len(failed):
                break
            statistics[failed] = _step_from_new_draws(setup, evaluator, failed, attempt)
        return Stepped(statistics)


def smooth_statistics(driver: Driver, observed: Array) -> Array:
    """Those that are no small counts, and whose slope does not depend on the step at most points where they move."""
    statistics = driver.run(Stage("slopes", SlopeTest(), SLOPE_POINTS, typical_cost=3)).rows.statistics
    statistics = statistics[np.isfinite(statistics).all(axis=(1, 2))]
    here = statistics[:, :1]
    changes = statistics[:, 1:] - here
    changes[np.abs(changes) < NO_CHANGE * np.abs(here)] = 0
    short = changes[:, 0] / SHORT
    long = changes[:, 1] / LONG
    rough = np.abs(short - long) > ROUGH * np.maximum(np.abs(short), np.abs(long))
    seldom_rough = 3 * rough.sum(axis=0) <= np.count_nonzero(long, axis=0)
    counts = (statistics % 1 == 0).all(axis=(0, 1)) & (np.abs(observed) < SMALL_COUNT)
    return seldom_rough & ~counts


def _step_from_new_draws(setup: Setup, evaluator: Evaluator, rows: Array, attempt: int) -> Array:
    model = setup.model
    prior = model.prior
    stream = Stream(setup.settings.seed, "slope test")
    uniform = stream.uniform(evaluator.tasks[rows], 2 * prior.dim + (model.u_dim or 1), draw=attempt)
    unit, lengths, u = np.split(uniform, [prior.dim, 2 * prior.dim], axis=1)
    theta = prior.draw(unit)
    inwards = prior.inwards(theta) * ~prior.discrete
    direction = (1 + lengths) / 2 * inwards * prior.bending_length(theta)

    statistics = np.full((len(rows), 3, len(model.observed)), np.nan)
    statistics[:, 0] = evaluator.statistics(rows, theta, u)
    worked = np.isfinite(statistics[:, 0, 0])
    for column, step in enumerate((SHORT, LONG), start=1):
        moved = theta + step * direction
        statistics[worked, column] = evaluator.statistics(rows[worked], moved[worked], u[worked])
    return statistics
