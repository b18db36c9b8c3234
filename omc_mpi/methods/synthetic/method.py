"""`--method synthetic`: rounds that simulate, fit, and draw the next round where the posterior lies.

The fit is a Gaussian mixture of θ and its summaries, conditioned on the data's (Bonassi et al. 2011).
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.errors import InputError, RunError
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.inference.verdicts import USEFUL_ESS
from omc_mpi.methods.synthetic import schedule
from omc_mpi.methods.synthetic.coordinates import coordinates_of
from omc_mpi.methods.synthetic.design import Correction, Design
from omc_mpi.methods.synthetic.drawing import Publish, draw_rows
from omc_mpi.methods.synthetic.fitting import Fit, Fitting, usable
from omc_mpi.methods.synthetic.judging import Judgement, statistic_names
from omc_mpi.methods.synthetic.simulating import Simulate, Simulations
from omc_mpi.model.model import Model
from omc_mpi.numerics.gaussians import Gaussians
from omc_mpi.numerics.sequences import make_points
from omc_mpi.results import findings
from omc_mpi.settings import Settings

# A fit's time grows with the square of each.
MOST_FITTED_PARAMETERS = 50
MOST_FITTED_STATISTICS = 1000
DRAWS_PER_PARTICLE = 4  # They are free, and let a user resample many with no repeats.
INTERIM_DRAWS = 1000  # For a round that is shown only if the run stops.


@dataclass
class Synthetic(Method):
    has_switches: bool = False  # Whether a parameter is an indicator, or probes saw an event make other draws.

    revision = 2

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if model.prior.dim > MOST_FITTED_PARAMETERS:
            raise InputError(findings.TOO_MANY_TO_FIT(parameters=model.prior.dim, most=MOST_FITTED_PARAMETERS))
        if len(model.observed) > MOST_FITTED_STATISTICS:
            raise InputError(
                findings.TOO_LARGE_TO_FIT(parameters=MOST_FITTED_PARAMETERS, statistics=MOST_FITTED_STATISTICS)
            )

    def conduct(self, driver: Driver) -> None:
        model = self.setup.model
        if self.setup.settings.epsilon and not model.epsilon:
            driver.report(findings.NO_EPSILON_TO_SET())
        rounds = Rounds(model, self.setup.settings, driver)
        try:
            rounds.run()
        finally:  # A run that is cut short needs its warnings too.
            if rounds.shown:
                for finding in rounds.shown.warnings(model, schedule.most_simulations(model)):
                    driver.report(finding)
                if self.has_switches and rounds.shown.worth < USEFUL_ESS:
                    driver.report(findings.SMOOTHS_OVER_SWITCHES(ess=USEFUL_ESS))


class Rounds:
    def __init__(self, model: Model, settings: Settings, driver: Driver) -> None:
        self.shown: Judgement | None = None  # Of the fit that the posterior would be read from now.
        self._model = model
        self._settings = settings
        self._driver = driver
        self._space = coordinates_of(model.prior)
        self._done: list[Simulations] = []
        self._has_learnt = False  # Whether any fit saw a statistic tell of θ. On a flat posterior the last need not.
        self._cost = 1.0  # Of a draw. It is more if a vectorised simulator raises, and is called again row by row.

    def run(self) -> None:
        size = self._next_size(searching=True)
        design = Design((size,))
        while size:
            self._simulate(design, size)
            fit = self._fit(design)
            if fit is None:  # Too many failed, so draw more in the same way.
                size = self._next_size(searching=False)
                design = design.prolonged(size)
                continue
            judgement = Judgement(fit, self.shown.fit if self.shown else None)
            settled = self._settings.budget is None and schedule.has_settled(judgement, self._settings.particles)
            size = self._next_size(searching=judgement.moving, settled=settled)
            self._publish(design, judgement, last=not size)
            design = design.then(size, Gaussians.unpacked(fit.proposal))
        if self.shown is None:
            raise RunError(findings.TOO_FEW_TO_FIT(count=self._drawn))
        if self.shown.fit.exchangeable:
            self._driver.report(findings.SORTED())
        ignored = np.flatnonzero(~self.shown.fit.used)
        if not self.shown.fit.used.any() and len(self.shown.fit.outlying):
            raise RunError(findings.NO_WAY_TO_THE_DATA())
        if not self._has_learnt:
            self._driver.report(findings.NOTHING_LEARNT())
        elif len(ignored):
            self._driver.report(findings.IGNORED(count=len(ignored), names=statistic_names(self._model, ignored)))
        if self._drawn >= schedule.most_simulations(self._model):
            self._driver.report(findings.FIT_IS_FULL(most=self._drawn))

    @property
    def _drawn(self) -> int:
        return sum(map(len, self._done))

    def _next_size(self, *, searching: bool, settled: bool = False) -> int:
        """0 ends the run, but never before a round that an earlier start has paid for."""
        number = len(self._done) + 1
        driver = self._driver
        remaining = None if driver.remaining is None else driver.remaining / self._cost
        wanted = schedule.next_size(
            self._model, budget=self._settings.budget, drawn=self._drawn, searching=searching, remaining=remaining
        )
        size = wanted if wanted and not settled else driver.begun(f"simulations{number}")
        return size and driver.remember(f"size{number}", size)

    def _simulate(self, design: Design, size: int) -> None:
        number = len(self._done) + 1
        driver = self._driver
        seed = int(np.random.default_rng([self._settings.seed, number]).integers(2**62))
        points = make_points(self._settings.sequence, self._model.prior.dim + 1, seed, size).at(np.arange(size))
        draws = Simulations(design.draw_last(self._space, points))
        before = driver.remaining
        stage = Stage(f"simulations{number}", Simulate(self._drawn), size, draws, typical_cost=1)
        self._done.append(driver.run(stage).rows)
        if before is not None and driver.remaining is not None:
            self._cost = max(self._cost, (before - driver.remaining) / size)

    def _fit(self, design: Design) -> Fit | None:
        simulations = usable(self._space, design, Simulations.join(self._done))
        if simulations is None:
            return None
        plan = Fitting(design, may_sort=not self.shown or bool(self.shown.fit.exchangeable))
        stage = Stage(f"fit{len(self._done)}", plan, size=1, carried=simulations[None], typical_cost=0)
        return self._driver.run(stage).rows[0]

    def _publish(self, design: Design, judgement: Judgement, *, last: bool) -> None:
        number = len(self._done)
        particles = self._settings.particles
        draws = DRAWS_PER_PARTICLE * particles if last else INTERIM_DRAWS
        rows = min(particles, judgement.rows, draws)
        correction = Correction(self._space, design, float(judgement.fit.least_focus))
        rng = np.random.default_rng([self._settings.seed, number, draws])
        carried = draw_rows(judgement.fit, correction, rows, draws, rng)
        self._driver.run(Stage(f"round{number}-{rows}of{draws}", Publish(), rows, carried, epsilon=0.0, typical_cost=0))
        self.shown = judgement
        self._has_learnt |= bool(judgement.fit.used.any())
