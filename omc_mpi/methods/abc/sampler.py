"""The rounds that all four samplers share."""

import contextlib
import dataclasses
import itertools
import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from omc_mpi.errors import RunError
from omc_mpi.inference import noise
from omc_mpi.inference.stages import Driver, Method, Stage
from omc_mpi.methods.abc import schedule
from omc_mpi.methods.abc.attempts import STATE, Attempts, blank
from omc_mpi.methods.abc.schedule import Population
from omc_mpi.numerics.arrays import Array, Fields, Plan, take
from omc_mpi.simulation.evaluator import Evaluator

LEAST_SCOUTS = 8
PATIENCE = 64_000
"""A round is given up if its first particles miss at least this many times without one hit."""
SURVEY_SIZE = 200
THIN_ESS = 30
"""A proposal that is fitted to fewer effective particles may have lost a mode or a tail."""


class Sampler(Method):
    default_cap = 100_000
    keeps_residuals = False

    @abstractmethod
    def fit(self, population: Population) -> Plan | None:
        """The next round's proposal; `None` to keep the first, so that no particle starts again."""

    def first_proposal(self) -> Plan:
        return {"proposal": "prior"}

    @property
    def cap(self) -> int:
        return self.setup.settings.max_simulations or self.default_cap

    def conduct(self, driver: Driver) -> None:
        given = self.setup.settings.epsilon
        epsilon = given[0] if given else self._survey(driver)
        plan = self.first_proposal() | {"stream": "round1"}
        carried: Fields = {}
        before, settled = None, bool(given)
        for number in itertools.count(1):
            with contextlib.nullcontext() if settled else _warning_if_cut_short(driver):
                fields = self._round(driver, f"round{number}-{epsilon!r}", plan | {"epsilon": epsilon}, carried)
            last = Population.of(fields)
            if given:
                following = given[number] if number < len(given) else None
            else:
                following, settled = self._follow(driver, number, last, before)
            if following is None:
                return None if given else _judge_tolerance(driver, last, epsilon)
            if fitted := self.fit(last):
                self._warn_if_thin(driver, last, epsilon)
                plan = fitted | {"stream": f"round{number + 1}"}
            carried = {name: fields[name] for name in (("simulations",) if fitted else STATE)}
            epsilon, before = following, last

    def advance(self, plan: Plan, tasks: Array, carried: Fields, evaluator: Evaluator) -> Fields:
        if plan.get("job") == noise.JOB:
            return noise.advance(self.setup, plan, tasks, evaluator)
        model = self.setup.model
        state = blank(len(tasks), model) | {name: values.copy() for name, values in carried.items()}
        if self.keeps_residuals:
            state["residual"] = np.zeros((len(tasks), len(model.observed)))
        scouted = tasks < len(plan.get("scout theta", ()))
        for name, values in state.items() if scouted.any() else ():
            values[scouted] = plan[f"scout {name}"][tasks[scouted]]
        attempts = Attempts(self.setup, plan, state, evaluator)
        attempts.run(np.flatnonzero(~scouted))
        return state | attempts.verdicts()

    def _round(self, driver: Driver, name: str, plan: Plan, carried: Fields) -> Fields:
        """The first few particles go ahead, to learn what the round costs and whether ε can be reached at all."""
        particles, epsilon = self.setup.settings.particles, plan["epsilon"]
        count = min(particles, max(LEAST_SCOUTS, PATIENCE // self.cap))
        count = driver.remember("scouts", {"count": count})["count"]
        stage = Stage(name, plan | {"cap": self.cap}, particles, carried, epsilon, typical_cost=self.cap)
        ahead = dataclasses.replace(
            stage, name=f"scouting-{name}", size=count, carried=take(carried, slice(count)), draft=True
        )
        scouts = driver.run(ahead)
        if count < particles and not (scouts.fields["log_weight"] > -np.inf).any():
            raise RunError(_out_of_reach(epsilon, scouts.fields["distance"], self.cap))
        spent = scouts.fields["simulations"].sum() - np.sum(carried.get("simulations", np.zeros(0))[:count])
        plan = scouts.plan | {f"scout {field}": values for field, values in scouts.fields.items()}
        return driver.run(dataclasses.replace(stage, plan=plan, typical_cost=math.ceil(spent / count) + 1)).fields

    def _survey(self, driver: Driver) -> float:
        """The first automatic tolerance, from one simulation each at a few draws."""
        size = min(SURVEY_SIZE, max(self.setup.settings.particles, 20), max((driver.remaining or 2**62) // 10, 2))
        size = driver.remember("survey", {"size": size})["size"]
        plan = self.first_proposal() | {"stream": "survey", "epsilon": 0.0, "cap": 1}
        distances = driver.run(Stage("survey", plan, size, typical_cost=1)).fields["distance"]
        distances = distances[np.isfinite(distances)]
        if not len(distances):
            raise RunError(f"None of {size} first draws gave a distance to choose ε from. Give --epsilon yourself.")
        return schedule.median_tolerance(distances) or float(distances.max()) or 1.0

    def _follow(
        self, driver: Driver, number: int, last: Population, before: Population | None
    ) -> tuple[float | None, bool]:
        """The next automatic tolerance, if any, and whether the posterior has settled."""
        choice = schedule.decide(last, before, number, self.cap, self.setup.settings.anytime)
        choice = driver.remember(f"after-round{number}", choice)
        if choice["epsilon"] is None and not choice["settled"]:
            driver.warn(
                f"--epsilon auto stopped because {choice['reason']}, but the posterior had not settled, so it may "
                "be too wide. To go on, give --epsilon these rounds and smaller ones."
            )
        elif choice["epsilon"] is None:
            driver.note(f"This ε is the last, because {choice['reason']}.")
        return choice["epsilon"], choice["settled"]

    def _warn_if_thin(self, driver: Driver, population: Population, epsilon: float) -> None:
        if population.ess < min(THIN_ESS, self.setup.settings.particles / 4):
            driver.warn(
                f"The round at ε = {epsilon:g} had an ESS of {population.ess:.0f}, so the later ones may miss part "
                "of the posterior and overstate their ESS. Try more --particles, or smaller steps in --epsilon."
            )


def _judge_tolerance(driver: Driver, population: Population, epsilon: float) -> None:
    """A posterior also stands still when ε cannot shrink, or hides a statistic."""
    if driver.remaining is None or driver.remaining >= noise.DRAWS:
        noise.warn_if_too_wide(driver, noise.measure(driver, population.theta[population.distance.argmin()]), epsilon)


@contextlib.contextmanager
def _warning_if_cut_short(driver: Driver) -> Iterator[None]:
    """The driver leaves a stage by an exception when the budget or the time ends."""
    try:
        yield
    except Exception as ending:
        if not isinstance(ending, RunError):
            driver.warn(
                "The run ended before --epsilon auto had settled, so the posterior may be much too wide. "
                "Give it more --budget or time; or fewer --particles, which reach a smaller ε at the same cost."
            )
        raise


def _out_of_reach(epsilon: float, distances: Array, cap: int) -> str:
    least, median = np.quantile(distances, [0, 0.5], method="lower")
    return (
        f"No particle reached ε = {epsilon:g}: the first {len(distances)} had {cap} simulations each, so the rest were "
        f"not tried. The distances reached were: least {least:.3g}, median {median:.3g}. Try a larger --epsilon, "
        "--method smc with falling ones or --epsilon auto, a larger --max-simulations, or a prior that covers the data."
    )
