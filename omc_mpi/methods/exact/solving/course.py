"""The course of a run that solves: a survey, trials of the charts, drafts in the best, and the final round."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, Judged, Verdict, measured_cost
from omc_mpi.methods.exact.adaptation import LEAST_DRAFT, Adaptation
from omc_mpi.methods.exact.reopening import Tenure
from omc_mpi.methods.exact.sampler import Role
from omc_mpi.methods.exact.solving.charts import candidate_charts
from omc_mpi.methods.exact.solving.equations import Equations
from omc_mpi.methods.exact.solving.payoff import Payoff
from omc_mpi.methods.exact.solving.survey import LEAST_SOLUTIONS, Solutions, SolutionSurvey
from omc_mpi.methods.exact.solving.target import SolvedPoints
from omc_mpi.methods.exact.solving.tuning import SCATTERED_SHARE, ChartTuner
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.results.status import Status

LONGEST_U = 4000
# Shares of a budget; and what stands in for them in a run that has none.
SEARCHES_SHARE = 0.15
TRIALS_SHARE = 0.1
NOMINAL_SEARCHES = 150_000
NOMINAL_TRIALS = 8000
NOMINAL_DRAWS = 40_000  # For the drafts and the final round together.
FAIR_COST = 100_000  # About what `synthetic` would spend.

TRIALS_PER_CHART = 2
MOST_TRIAL_DRAWS = 256
GLANCE_DRAWS = 16  # Of a single trial, where the budget cannot pay for more.
# A chart is losing mass if its evidence is so many errors below that of one with such an ESS.
EVIDENCE_ERRORS = 2.5
TRUSTED_TRIAL_ESS = 10
UNSAFE_CHART_PENALTY = 0.2  # On its efficiency.


def require_solvable(model: Model, equations: Equations) -> None:
    parameters = model.prior.dim
    statistics = len(equations.statistics(model))
    if equations.noise_dim > LONGEST_U:
        raise InputError(findings.LONG_U(most=LONGEST_U, u_dim=equations.noise_dim))
    if statistics >= parameters + equations.noise_dim:
        kind = findings.TOO_LITTLE_NOISE
        raise InputError(kind(parameters=parameters, u_dim=equations.noise_dim, statistics=statistics))


@dataclass
class Solving:
    setup: Setup
    driver: Driver
    equations: Equations

    def run(self) -> Iterator[Verdict]:
        require_solvable(self.setup.model, self.equations)
        for number in itertools.count(1):
            tenure = Tenure(self.setup, self.driver, f"solved{number}")
            if not tenure.is_obsolete() and (yield from _Pilot(self.setup, tenure, self.equations).run()):
                return
            tenure.pass_over()


class _Pilot:
    """Whatever depends on the budget or the particles is remembered, so that a small rise repeats nothing."""

    def __init__(self, setup: Setup, tenure: Tenure, equations: Equations) -> None:
        self._setup = setup
        self._driver = tenure.driver
        self._is_outgrown = tenure.is_outgrown
        self._equations = equations
        self._payoff = Payoff(self._driver, setup.settings.particles)
        self._budget = self._driver.remember("pilot-budget", self._driver.remaining or 0)

    def run(self) -> Judged[bool]:
        """Gives the posterior; or else False, if its budget held it back and now pays for a better pilot."""
        survey = SolutionSurvey(self._setup, self._driver, self._equations, self._payoff)
        solutions = yield from survey.find_solutions(SEARCHES_SHARE * self._budget or NOMINAL_SEARCHES)
        has_enough = len(solutions.z) >= LEAST_SOLUTIONS
        if self._is_outgrown and not (has_enough and survey.saturated):
            return False
        self._driver.report(survey.outcome)
        tuner = yield from self._best_chart(self._tuners(solutions))
        self._driver.report(findings.CHART(name=tuner.chart.name))
        reopened = False
        try:
            adaptation = yield from self._adapt(tuner)
            reopened = self._is_outgrown and not adaptation.is_sound
            if not reopened:
                yield from self._finish(tuner)
            return not reopened
        finally:  # A run that is cut short needs its warnings too.
            if not reopened:
                self._report_doubts(tuner)

    def _report_doubts(self, tuner: ChartTuner) -> None:
        lonely = tuner.lonely_share()
        if lonely > SCATTERED_SHARE:
            self._driver.report(findings.SCATTERED(share=lonely))
        tuner.sampler.report_doubts()

    def _tuners(self, solutions: Solutions) -> list[ChartTuner]:
        charts = candidate_charts(solutions, self._setup.model.prior.dim)
        if not charts:
            raise InputError(findings.NO_CHART())
        if self._budget and not self._setup.settings.starts:
            charts = [chart.one_sided(solutions) for chart in charts]
        numbered = enumerate(charts, start=1)
        return [ChartTuner(self._setup, self._driver, solutions, chart, number=number) for number, chart in numbered]

    def _best_chart(self, tuners: list[ChartTuner]) -> Judged[ChartTuner]:
        """Short rounds in each chart, if there is a choice and they can be paid for."""
        trials = self._driver.remember("trials", self._affordable_trials(tuners))
        if not trials:
            return min(tuners, key=lambda tuner: tuner.chart.folded)
        allowance = (TRIALS_SHARE * self._budget or NOMINAL_TRIALS) / (trials * len(tuners))
        for tuner in tuners:
            sampler = tuner.sampler
            for _ in range(trials):
                size = int(np.clip(allowance / sampler.cost, LEAST_DRAFT, MOST_TRIAL_DRAWS))
                size = size if trials == TRIALS_PER_CHART else GLANCE_DRAWS
                yield from self._payoff.before_spending(size * sampler.cost)
                self._payoff.spent += sampler.draw(size, Role.TRIAL).spent
                tuner.tune()
                sampler.refit()
        return tuners[self._driver.remember("chart", _most_efficient(tuners))]

    def _affordable_trials(self, tuners: list[ChartTuner]) -> int:
        """For each chart."""
        if len(tuners) == 1:
            return 0
        if self._driver.remaining is None:
            return TRIALS_PER_CHART
        draws = self._driver.remaining / 2 / sum(tuner.sampler.cost for tuner in tuners)
        if draws > TRIALS_PER_CHART * LEAST_DRAFT:
            return TRIALS_PER_CHART
        return 1 if draws > GLANCE_DRAWS else 0

    def _adapt(self, tuner: ChartTuner) -> Judged[Adaptation[SolvedPoints]]:
        sampler = tuner.sampler
        nominal = max(NOMINAL_BUDGET, round(NOMINAL_DRAWS * sampler.cost))
        adaptation = Adaptation(sampler, self._driver.remember("drafts-budget", self._driver.remaining or nominal))
        while True:
            for verdict in self._payoff.before_spending(adaptation.next_size * sampler.cost):
                yield from adaptation.giving_way(verdict)
            before = adaptation.spent
            draft = adaptation.step()
            self._payoff.spent += adaptation.spent - before
            self._payoff.ess += draft.ess
            patient_enough = tuner.tune()
            if adaptation.exhausted or (adaptation.ready and patient_enough):
                return adaptation
            if adaptation.drafts.bit_count() == 1:  # The proposal moves less and less.
                tuner.renew_anchors()

    def _finish(self, tuner: ChartTuner) -> Iterator[Verdict]:
        sampler = tuner.sampler
        latest = sampler.rounds[-1]
        efficiency = max(latest.ess, 1) / latest.size
        cost_per_ess = sampler.cost / efficiency
        left = FAIR_COST if self._driver.remaining is None else self._driver.remaining
        if self._driver.remember("costly", bool(left / cost_per_ess < self._payoff.wanted_ess)):
            yield Verdict(
                findings.COSTLY_TO_SOLVE(cost=cost_per_ess), cost_per_ess=measured_cost(latest.spent, ess=latest.ess)
            )
        self._report_rootless(sampler.draw_final(efficiency).rows)

    def _report_rootless(self, rows: SolvedPoints) -> None:
        """It is a note and no warning, since most of them have no root to find."""
        lost = rows.status[rows.point_log_weights == -np.inf, 0]
        if len(lost):
            statuses, counts = np.unique(lost, return_counts=True)
            endings = {Status(status).name.lower(): count for status, count in zip(statuses, counts, strict=True)}
            self._driver.report(findings.ROOTLESS(count=len(lost), size=len(rows), endings=endings))


def _most_efficient(tuners: list[ChartTuner]) -> int:
    """The chart with most ESS per simulation in its last trial, unless it is losing mass."""
    trials = [tuner.sampler.rounds[-1] for tuner in tuners]
    ess = np.array([trial.ess for trial in trials])
    evidence = np.array([trial.log_evidence for trial in trials])
    spent = np.array([max(trial.spent, 1) for trial in trials])
    # Every chart estimates the same evidence, and missing roots or modes can only lower an estimate.
    margin = EVIDENCE_ERRORS / np.sqrt(np.maximum(ess, 1e-9))
    sure_evidence = np.where(ess > TRUSTED_TRIAL_ESS, evidence - margin, -np.inf).max()
    complete = evidence + margin >= sure_evidence
    safety = np.where([tuner.is_simple for tuner in tuners], 1, UNSAFE_CHART_PENALTY)
    return int(np.argmax(complete * safety * ess / spent))
