"""What many searches on a few u-vectors show: whether slopes need secants, what to solve for, and where to start."""

import numpy as np

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.omc import tolerance
from omc_mpi.methods.robust import fallback
from omc_mpi.methods.robust.anchors import Anchors, chance_of_hit, unreached
from omc_mpi.methods.robust.chart import choose_solved, edge_on_share
from omc_mpi.methods.robust.locating import draw_free, simulation_limit, spread_starts
from omc_mpi.methods.robust.noise import Noise
from omc_mpi.methods.robust.section import Section
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, take
from omc_mpi.optimizers import make_optimizer
from omc_mpi.optimizers.base import Goal
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluator import Evaluator

FIRST_STARTS, MOST_STARTS = 4, 64
MOST_SIMULATIONS = 100
"""For one search, per parameter."""
GOOD_SHARE = 0.25
"""If fewer u-vectors than this get within ε, the best of them stand in for those that would."""
SURVEYED = 4
"""`auto` reads the least distances off this many times the scouts' u-vectors."""
PLATEAU_WIDENING = 25
"""The share of u-vectors that carry a plateau's mass is in proportion to ε, so there `auto` takes a larger one."""
WORKABLE = 0.005
"""Where counts cannot be matched, `auto` seeks this chance that a draw from the fallback is a hit."""
FIRST_FREE_SHARES = np.array([0.3, 0.2, 0.2, 0.3])


def advance(setup: Setup, plan: Plan, tasks: Array, evaluator: Evaluator) -> Fields:
    """One search per task and `per_u` tasks to a u-vector, from the `anchors` or else spread over the prior."""
    evaluator.u_index, turn = np.divmod(tasks, plan["per_u"])
    whole, _ = draw_free(setup, plan, evaluator.u_index)
    limit = min(simulation_limit(setup, 1), MOST_SIMULATIONS * (setup.model.prior.dim + 1))
    section = Section(setup, plan, evaluator, np.arange(len(tasks)), whole, 0, limit)
    if anchored := "anchors" in plan:
        starts, guesses = plan["anchors"][turn], plan["guesses"][turn]
    else:
        starts, guesses = spread_starts(setup, section.chart, 0 * tasks, plan["first_start"] + tasks), np.array(np.nan)
    searches = section.search(starts, guesses, Goal(plan["epsilon"], near=anchored, persist=False))
    searches.differentiate(section, np.flatnonzero(np.isfinite(searches.distance)))
    return {
        "u_index": evaluator.u_index,
        "theta": section.chart.place(whole, searches.theta),
        "residual": searches.residual,
        "distance": searches.distance,
        "status": searches.status,
        "jacobian": np.where(np.isfinite(searches.jacobian), searches.jacobian, 0.0),
    }


class Scouts:
    def __init__(self, setup: Setup, driver: Driver, u_vectors: int, allowance: float) -> None:
        """They stop looking for further sets once they have spent `allowance`."""
        self.setup, self.driver, self.prior = setup, driver, setup.model.prior
        self.u_vectors, self.allowance = u_vectors, allowance
        self.given = setup.settings.epsilon[-1] if setup.settings.epsilon else 0.0
        self.epsilon = self.given
        self.plan: Plan = {"solved": list(range(self.prior.dim)), "grain": 0.0, "free_shares": FIRST_FREE_SHARES}
        """What they have learnt, as `locate` takes it."""
        self.plan |= fallback.vague(self.prior)
        self.missed = 0.0
        """The share of the sets seen that no start leads to."""
        self.unsaturated = False
        """Whether new sets were still turning up when they had to stop."""
        self.edge_on = 0.0
        """The share of the sets seen that the solved parameters run along, not across."""
        self.spent = self._stages = 0
        self.noise: Noise
        self._ends: Fields
        self._missed_ends: Fields

    def run(self) -> None:
        self._ends = self._spread(FIRST_STARTS, 0)
        nearest = self._ends["theta"][self._ends["distance"].argmin()]
        self.noise = Noise(self.driver, f"noise-{self.given!r}", nearest, self.setup.model.scale)
        if not np.isfinite(self._ends["distance"]).any():
            self.epsilon = self.given or 1.0
            self.plan |= self._spread_anchors(self.setup.settings.starts or 1)
            return
        plateau = self._has_plateau()
        self._try_secants()
        self.epsilon = self.given or self._choose_epsilon(plateau)
        good = take(self._ends, self._ends["distance"] <= self._good_distance())
        self.plan |= _fit_fallback(good, self.prior)
        solved = choose_solved(good["jacobian"], self.prior, self.epsilon)
        if len(solved) < self.prior.dim:
            self.plan["solved"], self.edge_on = solved, edge_on_share(good["jacobian"], self.prior, solved)
            self._ends = self._spread(FIRST_STARTS, 0)
        starts = self.setup.settings.starts
        self.plan |= self._check_starts(starts) if starts else self._find_anchors()

    def reached(self, epsilon: float) -> bool:
        return bool((self._ends["distance"] <= epsilon).any())

    def chance_of_missed(self, plan: Plan) -> float:
        """The chance that a draw from this plan's fallback lands in a typical one of the `missed` sets."""
        ends = self._missed_ends | {"distance": np.zeros_like(self._missed_ends["distance"])}
        return float(np.median(chance_of_hit(plan, self.prior, ends, plan["epsilon"])))

    def _has_plateau(self) -> bool:
        """Whether a parameter of a continuous simulator loses its effect close to the data."""
        moves = (self._ends["jacobian"] != 0).any(axis=2)
        idle = ~moves[:, moves.any(axis=0)].all(axis=1) | ~moves.any(axis=1)
        return not self.noise.stepped and bool((self._ends["distance"][idle] <= 3 * self.noise.size).any())

    def _choose_epsilon(self, plateau: bool) -> float:
        model, noise = self.setup.model, self.noise.draws * (PLATEAU_WIDENING if plateau else 1)
        if len(model.observed) <= self.prior.dim:
            return tolerance.ladder(model, _least(self._ends), noise)[-1]
        # Searches from all over the prior often stop short, so let more u-vectors try from the best end.
        best = take(self._ends, self._ends["distance"].argsort()[:1])
        again = self._search({"anchors": best["theta"], "guesses": best["jacobian"]}, 1, 0.0, SURVEYED * self.u_vectors)
        ends = _best(concatenate([self._ends, again]))
        rungs = tolerance.ladder(model, ends["distance"], noise)
        if not self.noise.stepped:
            return rungs[-1]
        # Near the least distances, the sets of a stepped simulator are scraps that cost more than they gain.
        plan = self.plan | _fit_fallback(take(ends, ends["distance"] <= rungs[0]), self.prior)
        for epsilon in np.geomspace(rungs[-1], rungs[0], 12):
            if chance_of_hit(plan, self.prior, ends, epsilon).mean() >= WORKABLE:
                break
        return float(f"{epsilon:.2g}")

    def _try_secants(self) -> None:
        """Search again with secants if the statistics are counts, or if derivatives led nowhere and they do better."""
        best = _best(self._ends)
        moves = best["jacobian"] != 0
        deaf = (~moves.any(axis=1) & (best["residual"] != 0)).any(axis=1)
        stuck = (deaf | (best["status"] == int(Status.STALLED))) & (best["distance"] > self.given)
        flat = ~moves.any(axis=(1, 2))
        if not self.noise.stepped and (stuck | flat).mean() < 0.25:
            return
        grain = self.plan["grain"] = max(self.given, self.noise.size, 1e-300)
        again = self._spread(FIRST_STARTS, 0)
        fine, coarse = (np.maximum(_least(each), self.given or 0.02 * grain) for each in (self._ends, again))
        gain = np.mean(coarse < 0.9 * fine) - np.mean(fine < 0.9 * coarse)
        if gain > (-0.3 if self.noise.stepped or flat.mean() > 0.5 else 0.15):
            self._ends = again
        else:
            self.plan["grain"] = 0.0

    def _find_anchors(self) -> Plan:
        """Add starts until they lead to every set seen, and look for more sets until no new one turns up."""
        anchors, looked = Anchors(self.plan, self.prior, self._ends, self._search), FIRST_STARTS
        while np.isfinite(level := self._good_distance()):
            known = anchors.count
            good = take(self._ends, self._ends["distance"] <= level)
            self._record_missed(good, anchors.cover(good, level, lambda: self.spent <= self.allowance))
            if self.missed or anchors.count in (known, 1):
                break
            if looked >= MOST_STARTS or self.spent > self.allowance:
                self.unsaturated = looked >= MOST_STARTS or known > 0
                break
            self._ends = concatenate([self._ends, self._spread(looked, looked * self.u_vectors)])
            looked *= 2
        return anchors.starts() if anchors.count else self._spread_anchors(1)

    def _check_starts(self, count: int) -> Plan:
        """See what the user's number of spread starts misses."""
        if count <= MOST_STARTS // 4 and np.isfinite(level := self._good_distance()):
            tried = self._spread(count, FIRST_STARTS * self.u_vectors)
            good = take(self._ends, self._ends["distance"] <= level)
            self._record_missed(good, unreached(self.plan, good, tried, level))
        return self._spread_anchors(count)

    def _record_missed(self, good: Fields, missed: Array) -> None:
        self.missed, self._missed_ends = float(missed.mean()), take(good, missed)

    def _good_distance(self) -> float:
        least = _least(self._ends)
        least = least[np.isfinite(least)]
        if not len(least):
            return np.inf
        return max(self.epsilon, np.quantile(least, GOOD_SHARE, method="higher"))

    def _spread_anchors(self, count: int) -> Plan:
        dim, statistics = len(self.plan["solved"]), len(self.setup.model.observed)
        plan: Plan = {"anchors": np.full((count, dim), np.nan), "guesses": np.full((count, dim, statistics), np.nan)}
        return plan | {"regular": count}

    def _spread(self, per_u: int, first_start: int) -> Fields:
        # An end in the middle of its set is a better start for other u-vectors than one at the edge.
        to_minimum = make_optimizer(self.setup.settings.optimizer).converges
        return self._search({"first_start": first_start}, per_u, 0.0 if to_minimum else self.given)

    def _search(self, starts: Plan, per_u: int, epsilon: float, u_vectors: int | None = None) -> Fields:
        self._stages += 1
        name = f"scout{self._stages}-{self.given!r}"
        plan = {key: value for key, value in self.plan.items() if key not in ("anchors", "guesses")} | starts
        plan |= {"job": "scout", "label": name, "per_u": per_u, "epsilon": epsilon}
        fields = self.driver.run(Stage(name, plan, per_u * (u_vectors or self.u_vectors))).fields
        self.spent += int(fields["simulations"].sum())
        return fields


def _fit_fallback(ends: Fields, prior: Prior) -> Plan:
    return fallback.fit(ends["theta"], np.ones(len(ends["theta"])), ends["u_index"], prior)


def _best(ends: Fields) -> Fields:
    """The nearest end of each u-vector that has one."""
    order = np.lexsort((ends["distance"], ends["u_index"]))
    first = order[np.diff(ends["u_index"][order], prepend=-1) > 0]
    return take(ends, first[np.isfinite(ends["distance"][first])])


def _least(ends: Fields) -> Array:
    """The least distance of each u-vector."""
    least = np.full(ends["u_index"].max() + 1, np.inf)
    np.minimum.at(least, ends["u_index"], ends["distance"])
    return least
