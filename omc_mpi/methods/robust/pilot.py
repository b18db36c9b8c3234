"""Small rounds on the first u-vectors, each of which tunes the proposal of the next and, at last, of the run."""

import math

import numpy as np

from omc_mpi.inference import prediction
from omc_mpi.inference.noise import warn_if_too_wide
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.robust.drawing import allocate
from omc_mpi.methods.robust.locating import least_simulations, simulation_limit
from omc_mpi.methods.robust.regions import log_ball_volume
from omc_mpi.methods.robust.scouting import Scouts
from omc_mpi.methods.robust.tuning import BLIND_SHARES, SHARES, Tuner
from omc_mpi.numerics.arrays import Fields, Plan

PILOT_SIZE, SCOUTS = 128, 24
SPARES = 2
BUDGET_SHARE = 0.1
"""Of a budget, for the scouts; and as much again for the pilots."""
ATTEMPTS = 4
ENOUGH = 0.1
"""A pilot has taught enough once this share of the first one's size is accepted."""
MOST_KEPT = 256
RAGGED = 0.1
"""The share of a stepped simulator's sets that is taken to lie in scraps which no search finds."""
MATERIAL = 0.03
NOTICED = 8
"""Hits on the sets that the searches miss, at which their mass is known."""


def at_tolerance(setup: Setup, plan: Plan, epsilon: float) -> Plan:
    """Weights are per unit volume of the ε ball, so that their mean is a density of the statistics."""
    scale = setup.model.scale
    return plan | {"epsilon": epsilon, "log_ball": log_ball_volume(len(scale)) + float(np.log(epsilon * scale).sum())}


class Pilot:
    def __init__(self, setup: Setup, driver: Driver) -> None:
        self.setup, self.driver, self.prior = setup, driver, setup.model.prior
        design = driver.remember("design", {"particles": setup.settings.particles, "budget": driver.remaining})
        self.particles, self.budget = design["particles"], design["budget"] or math.inf
        self.allowance = BUDGET_SHARE * self.budget
        self.size = self._affordable(PILOT_SIZE, 15 * (self.prior.dim + 1))
        u_vectors = min(self._affordable(SCOUTS, 40 * (self.prior.dim + 1)), self.size)
        self.scouts = Scouts(setup, driver, u_vectors, self.allowance)
        self.spent = self._stages = 0

    def run(self) -> Plan:
        """The plan of the last round."""
        settings = self.setup.settings
        self.scouts.run()
        *earlier, epsilon = settings.epsilon or [self.scouts.epsilon]
        plan = self.scouts.plan | self._with_spares(self.scouts.plan)
        plan |= {"job": "draw", "evidence": not self.scouts.noise.stepped}
        for wider in earlier:
            tuner, _ = self._try(plan, wider, self.size, 1, draft=not self.scouts.reached(wider))
            plan |= tuner.fitted if tuner else {}

        size, effort = self.size, 1
        for attempt in range(1, ATTEMPTS + 1):
            tuner, pilot = self._try(plan, epsilon, size, effort, draft=True)
            plan |= tuner.fitted if tuner else {}
            hits = np.count_nonzero(pilot["log_weight"] > -np.inf, axis=1)
            accepted = np.count_nonzero(hits)
            if accepted >= ENOUGH * self.size or attempt == ATTEMPTS or 3 * self.spent > 2 * self.allowance:
                break
            # The draws may be missing the sets; or few u-vectors may have one, and then it takes more of them.
            if hits.sum() <= 3 * accepted:
                effort *= 3
                epsilon = float(f"{2 * epsilon:.2g}") if attempt > 1 and not settings.epsilon else epsilon
            elif size >= min(2 * self.size, self.particles):
                break
            size = min(2 * self.size, self.particles)
        if not settings.epsilon:
            self.driver.note(f"Chose ε = {epsilon:g} from the distances that the pilot reached.")
            warn_if_too_wide(self.driver, self.scouts.noise.draws, epsilon)
        return self._conclude(plan | {"epsilon": epsilon}, tuner, pilot)

    def _affordable(self, wanted: int, cost: int) -> int:
        return int(min(wanted, self.particles, max(4, self.allowance / cost)))

    def _with_spares(self, plan: Plan) -> Plan:
        """Add starts spread over the prior, where most u-vectors should have a set, as far as the limit pays."""
        if self.setup.settings.starts:
            return {}
        each = least_simulations(len(plan["solved"]))
        room = simulation_limit(self.setup, len(plan["anchors"])) // each
        if room < len(plan["anchors"]):
            self.driver.warn(
                f"--max-simulations pays for only {room} of the {len(plan['anchors'])} starts that lead to the sets "
                f"within ε, so modes may be missing or too light. Try {len(plan['anchors']) * each} or more."
            )
        count = SPARES if self.prior.dim >= len(self.setup.model.observed) else 0
        spares = {name: np.full((count, *plan[name].shape[1:]), np.nan) for name in ("anchors", "guesses")}
        return {name: np.concatenate([plan[name], spare])[:room] for name, spare in spares.items()}

    def _try(self, plan: Plan, epsilon: float, size: int, effort: int, draft: bool) -> tuple[Tuner | None, Fields]:
        self._stages += 1
        name = f"pilot{self._stages}-{epsilon!r}-{self.scouts.given!r}"
        draws = effort * (10 + 4 * len(plan["solved"]))
        plan = at_tolerance(self.setup, plan, epsilon)
        plan |= {"draws": draws * SHARES, "blind_draws": draws / 3 * BLIND_SHARES}
        plan |= {"label": name, "kept": min(draws * (1 + plan["regular"]), MOST_KEPT), "pilot": True}
        stage = Stage(name, plan, size, epsilon=epsilon, draft=draft, evidence=plan["evidence"], typical_cost=2 * draws)
        result = self.driver.run(stage)
        self.spent += int(result.fields["simulations"].sum())
        unseen = 0.5 * self.scouts.missed + RAGGED * bool(plan["grain"])
        hit = (result.fields["log_weight"] > -np.inf).any()
        return Tuner(result.plan, result.fields, self.prior, unseen) if hit else None, result.fields

    def _conclude(self, plan: Plan, tuner: Tuner | None, pilot: Fields) -> Plan:
        if tuner is None:
            return plan | {"draws": 8 * SHARES, "blind_draws": 4 * BLIND_SHARES, "cost": 30}
        sunk = (self.spent + self.scouts.spent) / self.particles
        plan = tuner.tuned(sunk, self.budget / self.particles, keep_starts=self.setup.settings.starts is not None)
        slots = len(plan["anchors"])
        present = pilot["present"][:, :slots]
        counts, _, shared = allocate(plan, present.sum(axis=1), simulation_limit(self.setup, slots))
        draws, fallback_draws = counts.mean(), self.setup.settings.particles * shared.sum(axis=1).mean()
        plan["cost"] = math.ceil(draws + pilot["cost"][:, :slots].sum(axis=1).mean())
        if slots and plan["regular"] == 1 and self.setup.model.u_dim and not np.isnan(plan["anchors"][0, 0]):
            plan |= self._learn_starts(plan, pilot)
        self._report(plan, draws)
        self._warn(plan, fallback_draws)
        return plan

    def _warn(self, plan: Plan, fallback_draws: float) -> None:
        scouts, slots = self.scouts, len(plan["anchors"])
        cure = f"Try a larger --epsilon, --starts {max(16, 4 * slots)}, or a larger --budget or --max-simulations."
        if scouts.missed > MATERIAL and scouts.missed * fallback_draws * scouts.chance_of_missed(plan) < NOTICED:
            self.driver.warn(
                f"The starts lead to only {1 - scouts.missed:.0%} of the sets within ε that were seen, and the others "
                f"are too small to be hit by chance, so modes may be missing or too light. {cure}"
            )
        elif scouts.unsaturated and slots:
            self.driver.warn(f"New sets within ε were still turning up, so modes may be missing or too light. {cure}")
        if scouts.edge_on > MATERIAL:
            names = ", ".join(self.prior.names[column] for column in plan["solved"])
            self.driver.warn(
                f"At {scouts.edge_on:.0%} of the solutions seen, solving for {names} cannot bring the simulator to "
                "the data, so that part of the posterior is found only by chance and may be missing. "
                "Try a larger --epsilon, or --method smc."
            )

    def _learn_starts(self, plan: Plan, pilot: Fields) -> Plan:
        if len(plan["solved"]) < self.prior.dim:
            return {}
        found = np.flatnonzero(pilot["present"][:, 0] & self.prior.contains(pilot["centre"][:, 0]))
        return prediction.fit(self.setup.points.at(found), pilot["centre"][found, 0], self.prior)

    def _report(self, plan: Plan, draws: float) -> None:
        starts = min(len(plan["anchors"]), plan["regular"])
        searches = f"{starts} start{'s' * (starts > 1)}" if starts else "no search, which would not pay,"
        text = f"Pilot: every u-vector gets {searches} and about {draws:.0f} draws."
        if starts and plan["grain"]:
            text += " The simulator is flat or stepped, so slopes are taken over long steps."
        free = [name for column, name in enumerate(self.prior.names) if column not in plan["solved"]]
        if free:
            text += f" The data do not pin every parameter down, so each u-vector draws its own {', '.join(free)}."
        self.driver.note(text)
