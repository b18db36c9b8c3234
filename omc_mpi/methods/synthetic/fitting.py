"""One fit, as stages of short tasks that any rank can take. Between them, rank 0 only arranges their inputs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.inference.stages import Computation, Driver, R, Shared, Stage
from omc_mpi.methods.synthetic import replicates, statistics
from omc_mpi.methods.synthetic.condensing import condense
from omc_mpi.methods.synthetic.conditioning import Conditioning, Fit, Learnt
from omc_mpi.methods.synthetic.coordinates import Coordinates, Stretched
from omc_mpi.methods.synthetic.design import Design
from omc_mpi.methods.synthetic.indices import Indices
from omc_mpi.methods.synthetic.replicates import Layout, TryLayouts
from omc_mpi.methods.synthetic.simulating import Simulations
from omc_mpi.methods.synthetic.training import summaries
from omc_mpi.methods.synthetic.training.choices import Choices, Choose
from omc_mpi.methods.synthetic.training.density import FitFolds, Folds, Neighbourhood, TrySizes
from omc_mpi.methods.synthetic.training.screening import Screen
from omc_mpi.methods.synthetic.training.steps import FOLDS
from omc_mpi.methods.synthetic.training.summaries import LearntSummaries, Regress
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.streams import Stream

SPARE_STATISTICS = 1  # With no more than this many beyond one for each parameter, a mixture takes them as they are.
TIE_BREAK = 1e-4  # In sds. Among equal statistics, the order of the rows must not decide which are nearest.
MOST_EXAMINED_NUMBERS = 3_000_000  # In the tests of whether the data are like the simulations, which copy them often.


@dataclass(frozen=True)
class Lesson:
    """What one fit learns from."""

    space: Coordinates
    design: Design
    simulations: Simulations
    rows: Array  # Those of them that it takes, in a random order.
    observed: Array
    layouts: tuple[Layout, ...]  # That the statistics may have, if they are trials.
    rough: bool = False  # Only to see where the posterior lies, among very many simulations.


@dataclass(frozen=True)
class Fitter:
    driver: Driver
    label: str  # Ends the name of each stage.
    seed: int

    def fit(self, lesson: Lesson) -> Fit:
        # A resumed run need not go through the training of a fit that is finished.
        learnt = None if self.driver.begun(f"fit{self.label}") else self._train(lesson)
        plan = Conditioning(lesson.design, self._seed_for("fit"), stretched=isinstance(lesson.space, Stretched))
        return self._run("fit", plan, learnt, size=1)[0]

    def _train(self, lesson: Lesson) -> Learnt:
        rng = np.random.default_rng(self._seed_for("arranging"))
        z = lesson.simulations.z[lesson.rows]
        layout = self._find_layout(lesson)
        condensed, source = _condensed(lesson, layout)
        table = _rescaled(lesson, condensed)
        target = Indices(lesson.space).targets(z)
        used = self._screen(table, target)
        table = table.compress(used, axis=1)
        linear = _is_outside(table)
        learnt = self._summarise(table, target, rng, linear=linear)
        near = Neighbourhood.of(learnt, z, rng, narrow=lesson.rough)
        folds = self._fit_folds(near, criticises=not linear and not lesson.rough)

        examined = near.rows[: MOST_EXAMINED_NUMBERS // len(lesson.observed)]
        readings = np.vstack([lesson.simulations.statistics[lesson.rows[examined]], lesson.observed])
        return Learnt(
            near=near,
            folds=folds,
            observed=learnt.observed,
            chances=None if linear else self._choose(lesson, near, learnt.observed),
            rows=len(z),
            used=np.full(len(lesson.observed), table.shape[1] > 0) if layout else used,
            layout=layout,
            readings=readings,
            condensed=readings if condensed is None else condensed[np.append(examined, -1)],
            source=source,
        )

    def _find_layout(self, lesson: Lesson) -> Layout | None:
        if not lesson.layouts:
            return None
        sample = lesson.simulations[lesson.rows[: replicates.MOST_SHUFFLED_ROWS]]
        plan = TryLayouts(self._seed_for("layouts"), lesson.layouts)
        passed = self._run("layouts", plan, (sample.statistics, sample.z), size=len(lesson.layouts)).exchangeable
        return lesson.layouts[passed.argmax()] if passed.any() else None

    def _screen(self, table: Array, target: Array) -> Array:
        plan = Screen(self._seed_for("screening"))
        return self._run("screening", plan, (table, target), size=target.shape[1]).informative()

    def _summarise(self, table: Array, target: Array, rng: np.random.Generator, *, linear: bool) -> LearntSummaries:
        """Many statistics are cut to a few summaries."""
        if table.shape[1] <= target.shape[1] + SPARE_STATISTICS:
            return LearntSummaries.unchanged(table.astype(float)).blurred(TIE_BREAK, rng)
        predictions = self._run("summaries", Regress(self._seed_for("summaries"), linear), (table, target), size=FOLDS)
        return summaries.combine(predictions, target, rng)

    def _fit_folds(self, near: Neighbourhood, *, criticises: bool) -> Folds:
        plan = FitFolds(self._seed_for("folds"), criticises)
        return self._run("folds", plan, (near, self._best_mixture(near)), size=FOLDS)

    def _choose(self, lesson: Lesson, near: Neighbourhood, observed: Array) -> Array | None:
        indices = Indices(lesson.space)
        if not indices.columns:
            return None
        log_focus = lesson.design.log_focus(near.z, lesson.space.log_prior(near.z))
        choices = Choices(near, indices.marks(near.z), indices.owners, log_focus, observed)
        return self._run("choices", Choose(self._seed_for("choices")), choices, size=FOLDS).chances

    def _best_mixture(self, near: Neighbourhood) -> Gaussians:
        """The one that predicts held-out z best."""
        gains: dict[int, float] = {}
        mixtures: dict[int, Array] = {}
        sizes = near.sizes_to_try(gains)
        while sizes:
            plan = TrySizes(self._seed_for(f"mixtures from {sizes[0]}"), sizes)
            tried = self._run("mixtures", plan, near, size=len(sizes), suffix=f"-from{sizes[0]}")
            gains |= dict(zip(plan.sizes, tried.gain.tolist(), strict=True))
            mixtures |= dict(zip(plan.sizes, tried.mixture, strict=True))
            sizes = near.sizes_to_try(gains)
        return Gaussians.unpacked(mixtures[max(gains, key=gains.__getitem__)])

    def _run(self, step: str, plan: Computation[R], shared: Any, *, size: int, suffix: str = "") -> R:
        return self.driver.run(Stage(f"{step}{self.label}{suffix}", plan, size, Shared(shared), typical_cost=0)).rows

    def _seed_for(self, step: str) -> int:
        return int(2**52 * Stream(self.seed, f"{step} {self.label}").uniform(np.zeros(1), 1).item())


def _condensed(lesson: Lesson, layout: Layout | None) -> tuple[Array | None, Array]:
    """`None` if the statistics are taken as they are; and for each column, the reading that it is most about."""
    if layout is None:
        return None, np.arange(len(lesson.observed))
    return condense(lesson.simulations.statistics, lesson.rows, lesson.observed, layout)


def _rescaled(lesson: Lesson, condensed: Array | None) -> Array:
    """The fit's own copy of the statistics. It is made a column at a time, and in single precision."""
    width = len(lesson.observed) if condensed is None else condensed.shape[1]
    table = np.empty((len(lesson.rows) + 1, width), np.float32)
    for column in range(width):
        if condensed is None:
            values = np.append(lesson.simulations.statistics[lesson.rows, column], lesson.observed[column])
        else:
            values = condensed[:, column]
        table[:, column] = statistics.rescale_column(values)
    return table


def _is_outside(table: Array) -> bool:
    """Whether the data lie outside the simulations, which only a linear fit can reach."""
    if not table.shape[1]:
        return False
    sample = np.vstack([table[:-1][: MOST_EXAMINED_NUMBERS // table.shape[1]], table[-1]], dtype=float)
    return len(statistics.outlying(sample)) > 0
