"""Units for the statistics of a model that gives none, so that an automatic ε hides none of them."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.inference.noise import DRAWS, Noise
from omc_mpi.inference.stages import Driver, Plan, Setup, Stage, View
from omc_mpi.inference.transforms import Through
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings
from omc_mpi.simulation.evaluation.evaluator import Evaluator

SHRINKAGE = (1.0, 0.7, 0.5, 0.35, 0.25, 0.1)  # Of the prior, towards the nearest draw so far, in each batch.
COST = DRAWS * (len(SHRINKAGE) + 1)
BUDGET_SHARE, LEAST_DRAWS = 0.05, 8  # A budget that cannot spare so many draws of the noise gets no scaling.
SINCE_REVISION = 2  # A run that began before keeps its units.


@dataclass
class Predictive(Rows):
    theta: Array  # (n, Dθ)
    residual: Array  # (n, Dy)

    def nearest(self) -> Array:
        """By the ranks of the residuals, which need no units."""
        ranks = [np.searchsorted(np.sort(column), column) for column in np.abs(self.residual).T]
        return self.theta[np.square(ranks).sum(axis=0).argmin()]


@dataclass(frozen=True)
class PriorDraws(Plan[Predictive]):
    first: int
    centre: Array
    shrinkage: float
    gives = Predictive

    def advance(self, setup: Setup, evaluator: Evaluator, carried: None) -> Predictive:
        model, tasks, seed = setup.model, self.first + evaluator.tasks, setup.settings.seed
        theta = model.prior.draw(Stream(seed, "scaling theta").spread(0 * tasks, model.prior.dim, tasks))
        theta += (1 - self.shrinkage) * (self.centre - theta)
        u = Stream(seed, "scaling u").uniform(tasks, model.u_dim or 1)
        return Predictive(theta, evaluator.residuals(np.arange(len(tasks)), theta, u))


@dataclass(frozen=True)
class Rescaled(View):
    scale: Array

    def of(self, setup: Setup) -> Setup:
        return replace(setup, model=setup.model._with_scale(self.scale))


def rescale(setup: Setup, driver: Driver) -> tuple[Setup, Driver]:
    """Divide each statistic by its noise near the data, if neither ε nor the scale is given."""
    model = setup.model
    if model._given_scale is not None or len(model.observed) == 1 or driver.first_revision < SINCE_REVISION:
        return setup, driver
    share = 1.0 if driver.remaining is None else min(1.0, BUDGET_SHARE * driver.remaining / COST)
    # Rounds that are added to an automatic ε are in its units.
    share = driver.remember("scaling", 0.0 if setup.settings.epsilon or share * DRAWS < LEAST_DRAWS else share)
    if not share:
        return setup, driver
    draws = _close_in(model, driver, int(share * DRAWS))
    if not len(draws):
        return setup, driver
    nearest, reach = draws.nearest(), _typical_size(draws.residual)
    noise = np.sqrt(np.square(Noise.at(driver, nearest, "scaling-noise", int(share * DRAWS)).draws).mean(axis=0))
    # A statistic with no noise here is held as tightly, for its range, as the steadiest of the others.
    noise = np.where(noise > 0, noise, reach * (noise / reach)[noise > 0].min(initial=1.0))
    view = Rescaled(driver.remember("scale", np.array([float(f"{each:.2g}") for each in noise])))
    driver.report(findings.SCALED(scale=view.scale.tolist()))
    return view.of(setup), Through(driver, view)


def _close_in(model: Model, driver: Driver, size: int) -> Predictive:
    """The draws at which the simulator worked. Noise may differ a thousandfold across a prior, so some must be near."""
    found = Predictive(np.zeros((0, model.prior.dim)), np.zeros((0, len(model.observed))))
    for batch, shrinkage in enumerate(SHRINKAGE):
        centre, shrinkage = (found.nearest(), shrinkage) if len(found) else (model.prior.median, 1.0)
        plan = PriorDraws(batch * size, centre, shrinkage)
        rows = driver.run(Stage(f"scaling{batch + 1}", plan, size, typical_cost=1)).rows
        found += rows[np.isfinite(rows.residual[:, 0])]
    return found


def _typical_size(residuals: Array) -> Array:
    """Of each column's entries that are not 0."""
    return np.array([np.median(np.abs(column[column != 0])) if column.any() else 1.0 for column in residuals.T])
