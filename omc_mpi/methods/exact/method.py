"""`--method exact`: a survey, trials of the charts, rounds that adapt the proposal, and the round that counts."""

import math

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Method
from omc_mpi.methods.exact import checks, schedule
from omc_mpi.methods.exact.charts import candidate_charts
from omc_mpi.methods.exact.sampler import AdaptiveSampler
from omc_mpi.methods.exact.survey import ModeSurvey
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

SURVEY_SHARE, TRIAL_SHARE, ADAPTATION_SHARE = 0.15, 0.1, 0.3  # Of a budget.
SURVEY_BUDGET, TRIAL_BUDGET = 10**6, 10**6 / 12  # These stand in for the budget of a run that has none.
LONGEST_U = 4000


class Exact(Method):
    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        parameters, statistics = model.prior.dim, len(model.observed)
        if model.u_dim is None:
            raise InputError(findings.NO_U_DIM())
        if model.u_dim > LONGEST_U:
            raise InputError(findings.LONG_U(most=LONGEST_U, u_dim=model.u_dim))
        if not model.prior.transports:
            raise InputError(findings.NO_QUANTILES())
        if statistics >= parameters + model.u_dim:
            raise InputError(findings.TOO_LITTLE_NOISE(parameters=parameters, u_dim=model.u_dim, statistics=statistics))

    def conduct(self, driver: Driver) -> None:
        budget, particles = self.setup.settings.budget, self.setup.settings.particles
        solutions = ModeSurvey(self.setup, driver).find_solutions(SURVEY_SHARE * (budget or SURVEY_BUDGET))
        charts = enumerate(candidate_charts(solutions, self.setup.model.prior.dim), start=1)
        if not (
            samplers := [AdaptiveSampler(driver, self.setup, solutions, chart, number) for number, chart in charts]
        ):
            raise InputError(findings.NO_CHART())
        sampler = schedule.best_chart(driver, samplers, TRIAL_SHARE * (budget or TRIAL_BUDGET))
        driver.report(findings.CHART(name=sampler.chart.name))
        try:
            schedule.adapt(driver, sampler, particles, ADAPTATION_SHARE * (budget or math.inf))
            sampler.run(schedule.final_size(driver, sampler, particles), "final")
        finally:  # A run that is cut short needs its warnings too.
            for finding in checks.review(sampler):
                driver.report(finding)
