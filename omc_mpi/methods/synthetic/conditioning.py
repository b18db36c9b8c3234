"""From what has been learnt to the posterior at the data, its tests, and the next round's proposal."""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Computation, Setup
from omc_mpi.methods.synthetic import likeness, statistics
from omc_mpi.methods.synthetic.coordinates import Coordinates, coordinates_of
from omc_mpi.methods.synthetic.design import Correction, Design, inside
from omc_mpi.methods.synthetic.indices import Indices
from omc_mpi.methods.synthetic.pool import FOLD_ERROR, WeightedPool, support
from omc_mpi.methods.synthetic.replicates import Layout
from omc_mpi.methods.synthetic.training.critic import Critic
from omc_mpi.methods.synthetic.training.density import Folds, Neighbourhood
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.rows import ABSENT, Rows
from omc_mpi.numerics.weights import effective_size, normalise

LEAST_WITHIN_LIMIT = 20  # Simulations. A limit that fewer meet would leave the fit nothing to go by.


@dataclass(frozen=True)
class Learnt:
    """All that the training hands on. In its tables the last row is the data's, and the others the nearest first."""

    near: Neighbourhood
    folds: Folds
    observed: Array  # (FOLDS, d): the data's summaries, by each fold's regressions.
    chances: Array | None  # (FOLDS, values): of the `Indices`, if there are any.
    rows: int  # The simulations in the fit's region.
    used: Array  # (Dy,): whether each statistic tells of θ.
    layout: Layout | None  # Of the statistics, if they are exchangeable trials.
    readings: Array  # The statistics as the simulator gave them.
    condensed: Array  # As the fit took them.
    source: Array  # For each of those, the reading that it is most about.


@dataclass
class Fit(Rows):
    """What one fit found. The shapes are those of its one row."""

    law: Array  # Of z at the data, under the design. Like the next two, a packed `Gaussians`.
    sketch: Array  # A small mixture that is like the posterior, for drawing from it.
    proposal: Array  # For the next round.
    critics: Array  # The weights of each fold's `Critic`, at the data.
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
    # A fit of release 0.2.0 may lack the rest.
    exchangeable: Array = ABSENT  # Whether the statistics were taken for trials, and condensed.
    layout: Array = ABSENT  # The fields of their `Layout`.
    mean_variance: Array = ABSENT  # (Dθ,): like the square of `error`, but of the mean alone.
    tilts: Array = ABSENT  # As in `Indices`.
    chance_variance: Array = ABSENT  # The largest of the indices' values', over that of one draw.
    limits: Array = ABSENT  # As in `Correction`.
    within: Array = ABSENT  # How many simulations lie within the posterior, as an ESS.
    # As in `Likeness`.
    bias: Array = ABSENT
    sure_bias: Array = ABSENT
    rare: Array = ABSENT
    peers: Array = ABSENT

    @property
    def trials(self) -> Layout | None:
        if not self.exchangeable:
            return None
        return Layout() if self.layout is ABSENT else Layout(int(self.layout[0]), bool(self.layout[1]))


@dataclass(frozen=True)
class Conditioning(Computation[Fit]):
    """A stage of one task, which ends a fit."""

    design: Design
    seed: int = 0
    stretched: bool = False
    may_sort: bool = False  # Unused, but the plans that release 0.2.0 saved have it.
    gives = Fit

    def compute(self, setup: Setup, task: int, shared: Learnt) -> Fit:
        space = coordinates_of(setup.model.prior, stretched=self.stretched)
        return _condition(shared, space, self.design, np.random.default_rng(self.seed))


def _condition(learnt: Learnt, space: Coordinates, design: Design, rng: np.random.Generator) -> Fit:
    z = learnt.near.z
    outlying = learnt.source[statistics.outlying(statistics.rescale(learnt.condensed))]
    limits = None if learnt.layout is None or len(outlying) else _limits(learnt, learnt.layout, space)
    correction = Correction(space, design, float(design.log_focus(z, space.log_prior(z)).min()), limits)
    laws, critics, log_likelihood = _at_the_data(learnt)
    log_weights = log_likelihood + correction.log_terms(z)[1]
    bounds = support(z, log_weights)
    pool = WeightedPool.draw(laws, critics, correction, rng)
    tilts = ABSENT
    if learnt.chances is not None:
        pool, tilts = _tilted(pool, bounds, learnt.chances)
    posterior = pool.within(bounds)
    proposal = Indices(space).covering(pool.proposal(rng))
    scores = learnt.folds.scores.sum(axis=0, dtype=float)
    return Fit(
        law=Gaussians.average(laws).packed(),
        critics=np.stack([critic.weights for critic in critics]),
        bounds=bounds,
        sketch=posterior.sketch(rng).packed(),
        proposal=proposal.packed(),
        least_focus=np.array(correction.least_focus),
        **posterior.figures(),
        scores=scores[: learnt.near.tested],
        move=np.array(pool.move(proposal, rng)),
        rows=np.array(learnt.rows),
        used=learnt.used,
        outlying=outlying,
        exchangeable=np.array(learnt.layout is not None),
        layout=np.array([learnt.layout.columns, learnt.layout.by_column]) if learnt.layout else ABSENT,
        tilts=tilts,
        chance_variance=ABSENT if learnt.chances is None else _chance_variance(learnt.chances),
        limits=ABSENT if limits is None else limits,
        within=np.array(effective_size(normalise(log_weights))),
        **vars(likeness.examine(learnt.readings, scores[: len(learnt.readings) - 1], layout=learnt.layout)),
    )


def _at_the_data(learnt: Learnt) -> tuple[list[Gaussians], list[Critic], Array]:
    """Each fold's law of z and its critic; and the log likelihood at each simulation, by the fold that left it out."""
    near = learnt.near
    laws = []
    critics = []
    log_likelihood = np.empty(len(near.rows))
    for fold, observed in enumerate(learnt.observed):
        mixture = Gaussians.unpacked(learnt.folds.mixture[fold])
        law = mixture.given(observed)
        laws.append(law)
        critics.append(Critic(learnt.folds.critic[fold]).at(observed, expected=law.shares @ law.centres))
        z = near.z[near.in_fold(fold)]
        # By Bayes' rule: the law of z at the data, over its law among all the simulations.
        log_likelihood[near.in_fold(fold)] = law.log_density(z) - mixture.trailing(near.given).log_density(z)
    return laws, critics, log_likelihood


def _tilted(pool: WeightedPool, bounds: Array, chances: Array) -> tuple[WeightedPool, Array]:
    """The pool with the chances that the classifiers give, and the tilts that do that."""
    indices = Indices(pool.correction.space)
    marks = indices.marks(pool.z)
    log_prior = np.where(inside(pool.z, bounds), pool.log_prior, -np.inf)
    tilts = indices.tilts(marks, log_prior + pool.log_likelihood, chances.mean(axis=0))
    folds = zip(pool.by_fold.T, chances, strict=True)
    by_fold = np.array([indices.tilts(marks, log_prior + log_likelihood, own) for log_likelihood, own in folds])
    return pool.tilted(marks, tilts, by_fold), tilts


def _chance_variance(chances: Array) -> Array:
    mean = chances.mean(axis=0)
    return np.array(FOLD_ERROR * np.max(chances.var(axis=0) / (mean * (1 - mean) + np.finfo(float).eps)))


def _limits(learnt: Learnt, layout: Layout, space: Coordinates) -> Array:
    """A parameter that lies below a column's least reading in every simulation, as a delay does below the fastest
    time, must do so in the data too; and likewise above. A smooth fit would spill over that edge."""
    trials = layout.trials(learnt.readings)
    theta = space.prior.rounded(space.theta(learnt.near.z[: len(trials) - 1]))
    limits = []
    for sign in (-1, 1):
        edges = (sign * trials).min(axis=1)
        signed = sign * theta[:, :, None]
        always = (signed <= edges[:-1, None]).all(axis=0)
        met = (signed <= edges[-1]).sum(axis=0) >= LEAST_WITHIN_LIMIT
        limits.append(sign * np.where(always & met, edges[-1], np.inf).min(axis=1))
    return np.array(limits)
