"""`--method exact`: pin the draws that are observed, and solve for whichever statistics that leaves."""

import math

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Method, Setup
from omc_mpi.inference.transforms import Through, take_census
from omc_mpi.methods.exact.pinning.pinning import Pinning
from omc_mpi.methods.exact.pinning.views import PartlyPinned
from omc_mpi.methods.exact.solving import checks, schedule
from omc_mpi.methods.exact.solving.charts import candidate_charts
from omc_mpi.methods.exact.solving.sampler import AdaptiveSampler
from omc_mpi.methods.exact.solving.survey import ModeSurvey
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

SURVEY_SHARE, TRIAL_SHARE, ADAPTATION_SHARE = 0.15, 0.1, 0.3  # Of a budget.
SURVEY_BUDGET, TRIAL_BUDGET = 10**6, 10**6 / 12  # These stand in for the budget of a run that has none.
USEFUL_ESS, FAIR_BUDGET = 400, 100_000  # A fit gives about this ESS, and stops at this cost if there is no budget.
LONGEST_U = 4000
FEW_STATISTICS = 10  # With a u_dim and no more, solving is cheap, and can choose a better chart than the noise.
SEED_ENTRIES = 3
MOST_FOLDED = 1  # The roots of sorted or folded readings multiply, and searches would miss most of them.


class Exact(Method):
    revision = 2
    replays_format_1_until = 2

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if not model.prior.transports:
            raise InputError(findings.NO_QUANTILES())
        if model.u_dim and (model.u_dim < len(model.observed) or len(model.observed) <= FEW_STATISTICS):
            _require_solvable(model.prior.dim, model.u_dim, len(model.observed))

    def conduct(self, driver: Driver) -> None:
        setup, model = self.setup, self.setup.model
        if model.u_dim:
            pinning = Pinning(setup, driver, {"normal": model.u_dim})
            pinnable = pins_u(model) and driver.first_revision > 1 and (match := pinning.first_match()).draw.min() >= 0
            if pinnable and pinning.run(match) is None:
                return None
            return _solve(setup, driver, factored=False)
        layout, _ = take_census(driver)
        if not layout:
            raise InputError(findings.NO_STEADY_DRAWS())
        pinning = Pinning(setup, driver, layout)
        if (left := pinning.run(pinning.first_match())) is not None:
            if left.folded.sum() > MOST_FOLDED:
                raise InputError(findings.FOLDED(count=left.folded.sum()))
            view = PartlyPinned(layout, left, SEED_ENTRIES if left.unsteered.any() else 1)
            _solve(view.of(setup), Through(driver, view), view.factored)


def pins_u(model: Model) -> bool:
    """Whether to look for an entry of the model's own u behind each statistic."""
    return FEW_STATISTICS < len(model.observed) <= (model.u_dim or 0)


def _require_solvable(parameters: int, u_dim: int, statistics: int) -> None:
    if u_dim > LONGEST_U:
        raise InputError(findings.LONG_U(most=LONGEST_U, u_dim=u_dim))
    if statistics >= parameters + u_dim:
        raise InputError(findings.TOO_LITTLE_NOISE(parameters=parameters, u_dim=u_dim, statistics=statistics))


def _solve(setup: Setup, driver: Driver, factored: bool) -> None:
    """A survey, trials of the charts, rounds that adapt the proposal, and the round that counts."""
    model, budget, particles = setup.model, setup.settings.budget, setup.settings.particles
    _require_solvable(model.prior.dim, model.u_dim or 0, len(model.observed) - factored)
    solutions = ModeSurvey(setup, driver, factored).find_solutions(SURVEY_SHARE * (budget or SURVEY_BUDGET))
    charts = candidate_charts(solutions, model.prior.dim)
    if driver.first_revision > 1 and driver.remember("frugal", budget is not None and not setup.settings.starts):
        charts = [chart.one_sided(solutions) for chart in charts]
    if not (
        samplers := [AdaptiveSampler(driver, setup, solutions, chart, number) for number, chart in enumerate(charts, 1)]
    ):
        raise InputError(findings.NO_CHART())
    sampler = schedule.best_chart(driver, samplers, TRIAL_SHARE * (budget or TRIAL_BUDGET))
    driver.report(findings.CHART(name=sampler.chart.name))
    try:
        schedule.adapt(driver, sampler, particles, ADAPTATION_SHARE * (budget or math.inf))
        efficiency = max(sampler.rounds[-1].ess, 1) / len(sampler.rounds[-1].rows)
        expected = efficiency / sampler.cost * (FAIR_BUDGET if driver.remaining is None else driver.remaining)
        if driver.remember("costly", bool(expected < min(USEFUL_ESS, particles / 2))):
            driver.report(findings.COSTLY_TO_SOLVE(cost=sampler.cost / efficiency))
        sampler.run(schedule.final_size(driver, particles, efficiency, sampler.cost), "final")
    finally:  # A run that is cut short needs its warnings too.
        for finding in checks.review(sampler):
            driver.report(finding)
