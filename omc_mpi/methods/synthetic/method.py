"""`--method synthetic`: rounds that simulate, fit, and draw the next round where the posterior lies."""

import numpy as np

from omc_mpi.errors import InputError, RunError
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.methods.synthetic import schedule
from omc_mpi.methods.synthetic.coordinates import Coordinates, coordinates_of
from omc_mpi.methods.synthetic.design import Correction, Design
from omc_mpi.methods.synthetic.drawing import Publish, draw_rows
from omc_mpi.methods.synthetic.fitting import Fit, Fitting, usable
from omc_mpi.methods.synthetic.gaussians import Gaussians
from omc_mpi.methods.synthetic.judging import Judgement, statistic_names
from omc_mpi.methods.synthetic.simulating import Simulate, Simulations
from omc_mpi.model.model import Model
from omc_mpi.numerics.sequences import make_points
from omc_mpi.results import findings
from omc_mpi.settings import Settings

MOST_PARAMETERS, MOST_STATISTICS = 50, 1000  # A fit's time grows with the square of each.
DRAWS_PER_PARTICLE = 4  # They are free, and let a user resample many with no repeats.
INTERIM_DRAWS = 1000  # For a round that is shown only if the run stops.


class Synthetic(Method):
    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if model.prior.dim > MOST_PARAMETERS or len(model.observed) > MOST_STATISTICS:
            raise InputError(findings.TOO_LARGE_TO_FIT(parameters=MOST_PARAMETERS, statistics=MOST_STATISTICS))

    def conduct(self, driver: Driver) -> None:
        rounds = Rounds(self.setup.model, self.setup.settings, driver)
        try:
            rounds.run()
        finally:  # A run that is cut short needs its warnings too.
            if rounds.shown:
                for finding in rounds.shown.warnings(self.setup.model):
                    driver.report(finding)


class Rounds:
    def __init__(self, model: Model, settings: Settings, driver: Driver) -> None:
        self.shown: Judgement | None = None  # Of the fit that the posterior would be read from now.
        self._model, self._settings, self._driver = model, settings, driver
        self._space: Coordinates = coordinates_of(model.prior)
        self._done: list[Simulations] = []

    def run(self) -> None:
        if not (size := self._next_size(0, None)):
            raise RunError(findings.TOO_FEW_TO_FIT(count=0))
        design, before = Design((size,)), None
        while size:
            self._simulate(design)
            if (fit := self._fit(design)) is None:
                raise RunError(findings.TOO_FEW_TO_FIT(count=sum(design.sizes)))
            judgement = Judgement(fit, before)
            size = self._next_size(sum(design.sizes), judgement)
            self._publish(design, judgement, last=not size)
            design, before = design.then(size, Gaussians.unpacked(fit.proposal)), fit

    def _next_size(self, drawn: int, judgement: Judgement | None) -> int:
        if judgement and schedule.is_enough(self._settings, judgement):
            return 0
        searching = judgement is None or judgement.moving
        size = schedule.next_size(self._settings, self._model.prior.dim, drawn, searching, self._driver.remaining)
        return size and self._driver.remember(f"size{len(self._done) + 1}", size)

    def _simulate(self, design: Design) -> None:
        number, size = len(design.sizes), design.sizes[-1]
        seed = int(np.random.default_rng([self._settings.seed, number]).integers(2**62))
        points = make_points(self._settings.sequence, self._model.prior.dim + 1, seed, size).at(np.arange(size))
        draws = Simulations(design.draw_last(self._space, points))
        stage = Stage(f"simulations{number}", Simulate(sum(design.sizes[:-1])), size, draws, typical_cost=1)
        self._done.append(self._driver.run(stage).rows)

    def _fit(self, design: Design) -> Fit | None:
        if (simulations := usable(self._space, design, Simulations.join(self._done))) is None:
            return None
        stage = Stage(f"fit{len(design.sizes)}", Fitting(design), 1, simulations[None], typical_cost=0)
        return self._driver.run(stage).rows[0]

    def _publish(self, design: Design, judgement: Judgement, last: bool) -> None:
        number, particles = len(design.sizes), self._settings.particles
        draws = DRAWS_PER_PARTICLE * particles if last else INTERIM_DRAWS
        rows = min(particles, judgement.worth, draws)
        correction = Correction(self._space, design, float(judgement.fit.least_focus))
        carried = draw_rows(
            judgement.fit, correction, rows, draws, np.random.default_rng([self._settings.seed, number, 1])
        )
        self._driver.run(Stage(f"round{number}-{rows}of{draws}", Publish(), rows, carried, epsilon=0.0, typical_cost=0))
        self.shown = judgement
