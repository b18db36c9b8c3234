"""A cure's stock steps, made exact by the run's own figures: how much more to ask for, and which method can help."""

import math
import re
from dataclasses import dataclass

from omc_mpi.results.findings import steps
from omc_mpi.results.findings.wording import AUTO_EXPLAINED, LONGER_RUN

WANTED_ESS = 400  # Errors of a twentieth of an sd.
LEAST_GROWTH = 3  # Less would change little, and would not reopen what a pilot decided under the smaller budget.
MOST_GROWTH = 20  # A poor run says little of what a good one costs, since proposals and fits improve as they go.
FAIR_SIMULATIONS = 20_000  # What most fits need to settle, and most proposals to adapt.
UNBUDGETED_PILOT = 200_000  # The budget that `exact` plans for when it is given none.
NEARLY_ALL = 0.9  # Of a budget. A run that has used so much would have done more with more.

OTHER_METHOD = re.compile(r"--method (synthetic|auto|exact) --overwrite")
SENTENCE_END = re.compile(r"(?<=\.) (?=[A-Z`])")


@dataclass(frozen=True, kw_only=True)
class RunFigures:
    method: str
    chosen_by_auto: bool
    budget: int | None
    particles: int
    simulations: int
    ess: float = 0.0
    epsilon_ratio: float = 1.0  # The ε that was reached, over the one that was asked for.
    finished: bool = True
    is_a_series: bool = False  # Then a filter does better than `synthetic`, however uneven its weights.
    fit_room: int | None = None  # The most simulations that `synthetic` would take: 0 if it cannot take the model.

    @property
    def unpaid(self) -> bool:
        return self.budget is not None and self.simulations >= NEARLY_ALL * self.budget

    @property
    def is_short(self) -> bool:
        """Whether the method may simply not have found the posterior yet."""
        return self.simulations < FAIR_SIMULATIONS

    @property
    def growth(self) -> float:
        shortfall = max(WANTED_ESS / self.ess if self.ess else math.inf, self.epsilon_ratio)
        return min(max(shortfall, LEAST_GROWTH), MOST_GROWTH)


def tailored(cure: str, run: RunFigures, *, too_short: bool = False) -> str:
    """If the run was `too_short` as well, another method gets a larger budget."""
    return _with_a_longer_run(_with_another_method(cure, run, too_short=too_short), run)


def _with_a_longer_run(cure: str, run: RunFigures) -> str:
    asked = LONGER_RUN.search(cure)
    if not asked:
        return cure
    if not run.finished:
        return str(steps.GO_ON())
    step = _longer_run(run, for_budget="--budget" in asked[0])
    if step is None:
        return str(steps.FIT_CAN_TAKE_NO_MORE(most=run.fit_room))
    opening = step[0].upper() if asked[0][0].isupper() else step[0]
    return cure[: asked.start()] + opening + step[1:] + cure[asked.end() :]


def _longer_run(run: RunFigures, *, for_budget: bool) -> str | None:
    """`None` if there can be none."""
    if run.method == "synthetic" and run.ess < NEARLY_ALL * run.particles:
        for_budget = True  # Its particles are free, and only simulations make them better.
    options = []
    if not for_budget or run.particles < WANTED_ESS:
        options.append(f"--particles {_rounded_up(run.growth * run.particles)}")
    if for_budget or (run.budget and run.growth * run.simulations > run.budget):
        budget = _larger_budget(run, for_budget=for_budget)
        if budget is not None:
            options.append(f"--budget {budget}")
    if not options:
        return None
    # A run that began without a budget cannot be given one.
    kind = steps.START_WITH if for_budget and run.budget is None else steps.REPEAT_WITH
    return str(kind(options=" ".join(options)))


def _larger_budget(run: RunFigures, *, for_budget: bool) -> int | None:
    if run.budget == 0:  # It learnt from a table alone.
        return FAIR_SIMULATIONS
    planned = run.budget or (UNBUDGETED_PILOT if run.method == "exact" else run.simulations)
    budget = _rounded_up(max(run.growth * run.simulations, LEAST_GROWTH * planned * for_budget))
    if run.method != "synthetic" or not run.fit_room:
        return budget
    if planned > NEARLY_ALL * run.fit_room:
        return None
    # A fit's ESS grows slowly, and `auto` may first try a method that it could not afford before.
    return min(max(budget, min(FAIR_SIMULATIONS, MOST_GROWTH * planned)), run.fit_room)


def _with_another_method(cure: str, run: RunFigures, *, too_short: bool) -> str:
    if run.chosen_by_auto:  # It would choose as it did.
        cure = cure.replace(AUTO_EXPLAINED, "").replace("--method auto", "--method synthetic")
    if run.fit_room == 0 and "--method synthetic" in cure:
        others = [sentence for sentence in SENTENCE_END.split(cure) if "--method synthetic" not in sentence]
        return " ".join([str(steps.TOO_LARGE_TO_TURN()), *others])
    offer = OTHER_METHOD.search(cure)
    if offer and run.budget and run.budget < FAIR_SIMULATIONS and (too_short or offer[1] == "synthetic"):
        return cure.replace(offer[0], f"--method {offer[1]} --budget {FAIR_SIMULATIONS} --overwrite")
    return cure


def _rounded_up(number: float) -> int:
    """To two digits, since a forecast has no more."""
    unit = 10 ** max(0, math.floor(math.log10(number)) - 1)
    return unit * math.ceil(number / unit)
