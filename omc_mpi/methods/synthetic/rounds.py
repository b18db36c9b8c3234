"""The course of a run: learn from a table if there is one, then simulate where the last fit points, and fit again."""

import math

import numpy as np

from omc_mpi.errors import RunError
from omc_mpi.inference.stages import Driver, Setup, Shared, Stage
from omc_mpi.inference.table import Table
from omc_mpi.methods.synthetic import drawing, schedule
from omc_mpi.methods.synthetic.conditioning import Fit
from omc_mpi.methods.synthetic.coordinates import coordinates_of
from omc_mpi.methods.synthetic.design import Design
from omc_mpi.methods.synthetic.drawing import Draw, Publish
from omc_mpi.methods.synthetic.fitting import Fitter, Lesson
from omc_mpi.methods.synthetic.indices import Indices
from omc_mpi.methods.synthetic.judging import Judgement, statistic_names
from omc_mpi.methods.synthetic.replicates import possible_layouts
from omc_mpi.methods.synthetic.simulating import Simulate, Simulations
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.sequences import make_points
from omc_mpi.results import findings

DRAWS_PER_PARTICLE = 4  # They are free, and let a user resample many with no repeats.
INTERIM_DRAWS = 1000  # For a round that is shown only if the run stops.
LEAST_TABLE_REGION = 6000  # Rows. With fewer, a fit loses more in noise than it gains by looking closer.
LEAST_MIXED_REGION = 1000  # Once there are new simulations, distant rows of a table would soon drown them.
WORTH_NARROWING = 0.5  # A table is fitted again if the posterior lies within this share of the last fit's rows.


class Rounds:
    def __init__(self, setup: Setup, driver: Driver) -> None:
        self.shown: Judgement | None = None  # Of the fit that the posterior would be read from now.
        self._model = setup.model
        self._settings = setup.settings
        self._table = setup.table
        self._driver = driver
        self._stretched = bool(setup.table and setup.table.stretched)
        self._space = coordinates_of(setup.model.prior, stretched=self._stretched)
        self._simulations = Simulations(np.zeros((0, setup.model.prior.dim)), np.zeros((0, len(setup.model.observed))))
        self._layouts = possible_layouts(len(setup.model.observed))
        self._number = 0  # Of the rounds that have simulated.
        self._drawn = 0  # In those.
        self._inherited = 0  # The table's rows that lie within its posterior.
        self._has_learnt = False  # Whether any fit saw a statistic tell of θ. On a flat posterior the last need not.
        self._cost = 1.0  # Of a draw. It is more if a vectorised simulator raises, and is called again row by row.

    def run(self) -> None:
        if self._table:
            design, size = self._learn_from(self._table)
        else:
            size = self._next_size(searching=True)
            design = Design((size,))
        while size:
            self._simulate(design, size)
            fit = self._fit(str(self._number), design, self._usable(design))
            if fit is None:  # Too many failed, so draw more in the same way.
                size = self._next_size(searching=False)
                design = design.prolonged(size)
            else:
                design, size = self._go_on_from(Judgement(fit, self.shown.fit if self.shown else None), design)
        if self.shown is None:
            raise RunError(findings.TOO_FEW_TO_FIT(count=len(self._simulations)))
        self._report_on(self.shown.fit)

    def _learn_from(self, table: Table) -> tuple[Design, int]:
        """Close in on the posterior as the rounds do, but by leaving out rows instead of adding them."""
        for remark in table.remarks:
            self._driver.report(remark)
        self._simulations = Simulations(table.z, table.statistics)
        # A first round would also have drawn outside a constraint.
        design = Design((round(len(table) / math.exp(self._model.prior.log_acceptance)),))
        rows = self._usable(design)
        rough = WORTH_NARROWING * len(rows) > LEAST_TABLE_REGION
        while True:
            fit = self._fit(f"0-{len(design.sizes)}", design, rows, rough=rough)
            assert fit is not None, "A table that is too small is refused."
            narrower = design.then(0, Gaussians.unpacked(fit.proposal))
            fewer = self._usable(narrower)
            if not rough and len(fewer) > WORTH_NARROWING * len(rows):
                self._inherited = int(fit.within)
                return self._go_on_from(Judgement(fit, None, of_table=True), design)
            design = narrower
            rows = fewer
            rough = False

    def _go_on_from(self, judgement: Judgement, design: Design) -> tuple[Design, int]:
        """Publish a fit. Returns the design with the next round, and that round's size."""
        settled = self._settings.budget is None and schedule.has_settled(judgement, self._settings.particles)
        size = self._next_size(searching=judgement.moving, settled=settled)
        self._publish(design, judgement, last=not size)
        return design.then(size, Gaussians.unpacked(judgement.fit.proposal)), size

    def _next_size(self, *, searching: bool, settled: bool = False) -> int:
        """0 ends the run, but never before a round that an earlier start has paid for."""
        number = self._number + 1
        driver = self._driver
        wanted = schedule.next_size(
            self._model,
            budget=self._settings.budget,
            drawn=self._drawn,
            searching=searching,
            remaining=None if driver.remaining is None else driver.remaining / self._cost,
            inherited=self._inherited,
        )
        size = wanted if wanted and not settled else driver.begun(f"simulations{number}")
        return size and driver.remember(f"size{number}", size)

    def _simulate(self, design: Design, size: int) -> None:
        self._number += 1
        driver = self._driver
        seed = int(np.random.default_rng([self._settings.seed, self._number]).integers(2**62))
        points = make_points(self._settings.sequence, self._model.prior.dim + 1, seed, size).at(np.arange(size))
        draws = Simulations(design.draw_last(self._space, points))
        before = driver.remaining
        stage = Stage(f"simulations{self._number}", Simulate(self._drawn, self._stretched), size, draws, typical_cost=1)
        self._simulations += driver.run(stage).rows
        self._drawn += size
        if before is not None and driver.remaining is not None:
            self._cost = max(self._cost, (before - driver.remaining) / size)

    def _usable(self, design: Design) -> Array:
        """The rows that a fit learns from, in a random order."""
        worked = np.flatnonzero(np.isfinite(self._simulations.statistics[:, 0]))
        if not len(worked):
            return worked
        least = 1 if self._table is None else LEAST_MIXED_REGION if self._drawn else LEAST_TABLE_REGION
        rows = worked[design.region(self._space, self._simulations.z[worked], least=least)]
        rng = np.random.default_rng([self._settings.seed, len(design.sizes), len(rows)])
        return rng.permutation(rows)[: schedule.most_simulations(self._model)]

    def _fit(self, label: str, design: Design, rows: Array, *, rough: bool = False) -> Fit | None:
        """`None` if the rows are too few."""
        if len(rows) < schedule.least_fit_rows(self._model.prior.dim):
            return None
        lesson = Lesson(self._space, design, self._simulations, rows, self._model.observed, self._layouts, rough)
        fit = Fitter(self._driver, label, self._settings.seed).fit(lesson)
        # Once order has been seen to matter, it does. Nearer the posterior that is harder to see.
        self._layouts = (fit.trials,) if fit.trials else ()
        return fit

    def _publish(self, design: Design, judgement: Judgement, *, last: bool) -> None:
        particles = self._settings.particles
        draws = DRAWS_PER_PARTICLE * particles if last else INTERIM_DRAWS
        rows = min(particles, judgement.rows, draws)
        tasks = math.ceil((draws + rows) / drawing.DRAWS_PER_TASK)
        seed = (self._settings.seed, self._number, draws)
        name = f"{self._number}-{rows}of{draws}"
        plan = Draw(design, self._stretched, seed, count=math.ceil((draws + rows) / tasks))
        drawn = self._driver.run(Stage(f"draws{name}", plan, tasks, Shared(judgement.fit), typical_cost=0)).rows
        carried = drawing.in_rows(drawn, judgement.fit, Indices(self._space), rows, draws, np.random.default_rng(seed))
        self._driver.run(Stage(f"round{name}", Publish(), rows, carried, epsilon=0.0, typical_cost=0))
        self.shown = judgement
        self._has_learnt |= bool(judgement.fit.used.any())

    def _report_on(self, fit: Fit) -> None:
        report = self._driver.report
        layout = fit.trials
        if layout and layout.columns > 1:
            report(findings.TRIALS(count=len(fit.used) // layout.columns, columns=layout.columns))
        elif layout:
            report(findings.SORTED())
        ignored = np.flatnonzero(~fit.used)
        if not fit.used.any() and len(fit.outlying):
            raise RunError(findings.NO_WAY_TO_THE_DATA())
        if not self._has_learnt:
            report(findings.NOTHING_LEARNT())
        elif len(ignored):
            report(findings.IGNORED(count=len(ignored), names=statistic_names(self._model, ignored)))
        if self._drawn >= schedule.most_simulations(self._model):
            report(findings.FIT_IS_FULL(most=self._drawn))
