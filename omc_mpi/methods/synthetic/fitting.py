"""The work between two rounds. It is a stage of one task, so that it is saved and a restart need not redo it."""

from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from omc_mpi.inference.stages import Plan, Setup
from omc_mpi.methods.synthetic import density, likeness, replicates, statistics, summaries
from omc_mpi.methods.synthetic.coordinates import Coordinates, coordinates_of
from omc_mpi.methods.synthetic.design import Correction, Design
from omc_mpi.methods.synthetic.pool import WeightedPool, support
from omc_mpi.methods.synthetic.simulating import Simulations
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.simulation.evaluation.evaluator import Evaluator

SPARE_STATISTICS = 1  # With no more than this many beyond one for each parameter, a mixture takes them as they are.
TIE_BREAK = 1e-4  # In sds. Among equal statistics, the order of the rounds must not decide which are nearest.
# For any fit.
LEAST_FIT_ROWS = 40
ROWS_PER_PARAMETER = 10


@dataclass
class Fit(Rows):
    """What one fit found. The shapes are those of its one row."""

    law: Array  # Of z at the data, under the design. Like the next two, a packed `Gaussians`.
    sketch: Array  # A small mixture that is like the posterior, for drawing from it.
    proposal: Array  # For the next round.
    critics: Array  # The weights of each fold's `Critic`.
    bounds: Array  # (2, Dθ)
    least_focus: Array
    mean: Array  # (Dθ,), like the next two.
    sd: Array
    error: Array  # Of the posterior's mean and width, in its sds, from the spread of the folds.
    scores: Array  # (tested, Dθ), of held-out simulations.
    move: Array  # From the last proposal to the next: their Kullback-Leibler divergence, per parameter.
    rows: Array  # The simulations in the fit's region.
    used: Array  # (Dy,): whether each statistic tells of θ.
    outlying: Array  # The statistics that put the data outside the simulations.
    exchangeable: Array = ABSENT  # Whether the statistics were sorted, and cut to a few.
    # As in `Likeness`. A fit that was saved without them has not had that test.
    bias: Array = ABSENT
    rare: Array = ABSENT
    peers: Array = ABSENT


@dataclass(frozen=True)
class Fitting(Plan[Fit]):
    design: Design
    may_sort: bool = False  # Not once order has been seen to matter. Nearer the posterior that is harder to see.
    gives = Fit

    def advance(self, setup: Setup, evaluator: Evaluator, carried: Simulations) -> Fit:
        import sklearn.mixture  # noqa: F401  # Its threads can be limited only once it is loaded.

        rng = np.random.default_rng([setup.settings.seed, len(self.design.sizes)])
        with threadpool_limits(1):  # The number of threads would show in the last bit.
            fit = _fit(coordinates_of(setup.model.prior), self, carried[0], setup.model.observed, rng)
        return fit.map(lambda values: np.asarray(values)[None])


def least_fit_rows(parameters: int) -> int:
    return LEAST_FIT_ROWS + ROWS_PER_PARAMETER * parameters


def usable(space: Coordinates, design: Design, simulations: Simulations) -> Simulations | None:
    """The simulations that a fit learns from; `None` if they are too few."""
    kept = design.region(space, simulations.z) & np.isfinite(simulations.statistics[:, 0])
    return simulations[kept] if kept.sum() >= least_fit_rows(space.prior.dim) else None


def _fit(space: Coordinates, plan: Fitting, simulations: Simulations, observed: Array, rng: np.random.Generator) -> Fit:
    z = simulations.z
    readings = np.vstack([simulations.statistics, observed])
    raw = readings
    source = np.arange(len(observed))  # For each column, the statistic that it is most about.
    exchangeable = plan.may_sort and replicates.are_exchangeable(simulations.statistics, z)
    if exchangeable:
        raw, source = replicates.condense(raw)
    table = statistics.rescale(raw)
    used = statistics.informative(table, z)
    fitted = _fit_density(table[:, used], z, rng)

    near = z[fitted.near]
    correction = Correction(space, plan.design, float(plan.design.log_focus(near, space.log_prior(near)).min()))
    pool = WeightedPool.draw(fitted, correction, rng)
    bounds = support(near, fitted.log_likelihood + correction.log_terms(near)[1])
    posterior = pool.within(bounds)
    proposal = pool.proposal(rng)
    return Fit(
        law=Gaussians.average(fitted.laws).packed(),
        critics=np.stack([critic.weights for critic in fitted.critics]),
        bounds=bounds,
        sketch=posterior.sketch(rng).packed(),
        proposal=proposal.packed(),
        least_focus=np.array(correction.least_focus),
        **posterior.figures(),
        scores=fitted.scores[: density.TESTED_ROWS],
        move=np.array(pool.move(proposal, rng)),
        rows=np.array(len(z)),
        used=np.full(len(observed), used.any()) if exchangeable else used,
        outlying=source[statistics.outlying(statistics.rescale(raw[np.append(fitted.near, -1)]))],
        exchangeable=np.array(exchangeable),
        **vars(likeness.examine(readings[np.append(fitted.near, -1)], fitted.scores, exchangeable=exchangeable)),
    )


def _fit_density(table: Array, z: Array, rng: np.random.Generator) -> density.FoldedDensity:
    """From the statistics that tell of θ. Many of them are first cut to a few summaries."""
    fold = rng.permutation(len(z)) % summaries.FOLDS
    data_are_outside = table.shape[1] > 0 and len(statistics.outlying(table)) > 0
    if table.shape[1] <= z.shape[1] + SPARE_STATISTICS:
        summary = summaries.LearntSummaries.unchanged(table).blurred(TIE_BREAK, rng)
    else:
        summary = summaries.learn(table, z, fold, rng, linear=data_are_outside)
    return density.fit(summary, z, fold, rng, linear=data_are_outside)
