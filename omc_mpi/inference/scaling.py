"""Units for the statistics of a model that gives none, so that an automatic ε hides none of them."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.noise import NOISE_DRAWS, Noise
from omc_mpi.inference.stages import Driver, Plan, Setup, Stage, Transform
from omc_mpi.inference.transforms import transformed
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.evaluation.evaluator import Evaluator

PRIOR_SHRINKAGES = (1.0, 0.7, 0.5, 0.35, 0.25, 0.1)  # Towards the nearest draw so far, in each batch.
SCALING_COST = NOISE_DRAWS * (len(PRIOR_SHRINKAGES) + 1)
SCALING_SHARE = 0.05  # Of a budget.
LEAST_SCALING_DRAWS = 8  # A budget that cannot spare so many draws of the noise gets no scaling.


@dataclass
class PriorPredictive(Rows):
    theta: Array  # (n, Dθ)
    residual: Array  # (n, Dy)

    def nearest(self) -> Array:
        """By the ranks of the residuals, which need no units."""
        ranks = [np.searchsorted(np.sort(column), column) for column in np.abs(self.residual).T]
        return self.theta[np.square(ranks).sum(axis=0).argmin()]


@dataclass(frozen=True)
class PriorDraws(Plan[PriorPredictive]):
    first: int
    centre: Array
    shrinkage: float
    gives = PriorPredictive

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> PriorPredictive:
        model = setup.model
        seed = setup.settings.seed
        numbers = self.first + evaluator.tasks
        theta = model.prior.draw(Stream(seed, "scaling theta").spread(0 * numbers, model.prior.dim, numbers))
        theta += (1 - self.shrinkage) * (self.centre - theta)
        u = Stream(seed, "scaling u").uniform(numbers, model.u_dim or 1)
        return PriorPredictive(theta, evaluator.residuals(np.arange(len(numbers)), theta, u))


@dataclass(frozen=True)
class Rescaled(Transform):
    scale: Array

    def apply(self, setup: Setup) -> Setup:
        return replace(setup, model=setup.model._with_scale(self.scale))


def rescale(setup: Setup, driver: Driver) -> tuple[Setup, Driver]:
    """Divide each statistic by its noise near the data, if neither ε nor the scale is given."""
    model = setup.model
    if model._given_scale is not None or len(model.observed) == 1:
        return setup, driver
    # Rounds that are added to an automatic ε are in its units.
    share = driver.remember("scaling", 0.0 if setup.settings.epsilon else _affordable_share(driver.remaining))
    if not share:
        return setup, driver
    count = int(share * NOISE_DRAWS)
    draws = _close_in(model, driver, count)
    if not len(draws):
        return setup, driver
    noise = Noise.at(driver, draws.nearest(), name="scaling-noise", count=count)
    scale = driver.remember("scale", _scale(noise, draws.residual))
    driver.report(findings.SCALED(scale=scale.tolist()))
    return transformed(setup, driver, Rescaled(scale))


def _affordable_share(remaining: int | None) -> float:
    """Of the usual draws."""
    share = 1.0 if remaining is None else min(1.0, SCALING_SHARE * remaining / SCALING_COST)
    return share if share * NOISE_DRAWS >= LEAST_SCALING_DRAWS else 0.0


def _close_in(model: Model, driver: Driver, size: int) -> PriorPredictive:
    """The draws at which the simulator worked. Noise may differ a thousandfold across a prior, so some must be near."""
    found = PriorPredictive(np.zeros((0, model.prior.dim)), np.zeros((0, len(model.observed))))
    for batch, shrinkage in enumerate(PRIOR_SHRINKAGES):
        if len(found):
            plan = PriorDraws(batch * size, found.nearest(), shrinkage)
        else:
            plan = PriorDraws(batch * size, model.prior.median, shrinkage=1.0)
        rows = driver.run(Stage(f"scaling{batch + 1}", plan, size, typical_cost=1)).rows
        found += rows[np.isfinite(rows.residual[:, 0])]
    return found


def _scale(noise: Noise, residuals: Array) -> Array:
    """Each statistic's noise, to two digits."""
    sds = np.sqrt(np.square(noise.draws).mean(axis=0))
    ranges = np.array([np.median(np.abs(column[column != 0])) if column.any() else 1.0 for column in residuals.T])
    # A statistic with no noise here is held as tightly, for its range, as the steadiest of the others.
    tightest = (sds / ranges)[sds > 0].min(initial=1.0)
    sds = np.where(sds > 0, sds, ranges * tightest)
    return np.array([float(f"{sd:.2g}") for sd in sds])
