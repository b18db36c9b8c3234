"""Finding where the roots lie, from many starts on a few u-vectors.

The outcome is a few anchors: starts from which every root that the probe came across is found again. Each
batch of spread starts tests the anchors so far; the probe ends with a batch that shows nothing new.
"""

from dataclasses import dataclass

import numpy as np

from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.methods.omc import roots
from omc_mpi.methods.omc.solving import Solver, blank
from omc_mpi.methods.omc.starts import Starts, spread_starts
from omc_mpi.numerics.arrays import Array, Fields, Plan, concatenate, row_norm, take
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluator import Evaluator

FIRST_STARTS = 2
"""Few starts on many u-vectors show a root that few of them have, as well as one with a narrow basin."""
MOST_STARTS = 128
MOST_ANCHORS = 64
FRUITLESS_STARTS = 8
"""Starts per u-vector after which a probe that has found no root gives up."""
FULL_SIZE = 24
"""u-vectors. A small run probes fewer."""
WIDER = 5
BUDGET_SHARE = 0.15
RIVAL = 1.25
"""With more statistics than parameters, a minimum matters within this factor of the usual best distance."""
CLOUD = 5.0
"""Standard deviations within which a root belongs to the mode that the anchors have found."""
BETWEEN = np.array([0.3, 0.6])
"""Where the line between two roots is tested; not the middle, which may be a third root."""


def advance(setup: Setup, plan: Plan, tasks: Array, evaluator: Evaluator) -> Fields:
    """One search per task, for each u-vector and each of the plan's anchors;
    or one simulation at each of `points`."""
    if "points" in plan:
        evaluator.u_index = plan["u_index"][tasks]
        u = setup.points.at(evaluator.u_index)
        return {"distance": row_norm(evaluator.residuals(np.arange(len(tasks)), plan["points"][tasks], u))}
    evaluator.u_index, turn = np.divmod(tasks, len(plan["anchors"]))
    # One sequence for all u-vectors, so that together their starts cover the prior finely.
    starts = Starts(setup, plan, turn, sequence=0 * tasks, draw=plan["first_draw"] + tasks, stride=2**20)
    solver = Solver(setup, plan, evaluator, starts, per_task=1)
    state = blank(len(tasks), setup.model.prior.dim)
    solver.solve(state)
    return state | solver.sightings() | {"u_index": evaluator.u_index, "jacobian": solver.searches.jacobian}


@dataclass(frozen=True)
class Findings:
    starts: Plan
    """`anchors` and `guesses`, as `Solver` takes them."""
    searches: Fields
    """Every search that the probe made."""
    rough: bool
    """Whether several roots within one ε ball are being counted as one."""


class Probe:
    def __init__(self, setup: Setup, driver: Driver, u_vectors: int, tolerance: float) -> None:
        self.setup, self.driver, self.prior = setup, driver, setup.model.prior
        self.u_vectors, self.tolerance = u_vectors, tolerance
        self.square = self.prior.dim >= len(setup.model.observed)
        self.epsilon = driver.remember("probe", {"epsilon": (setup.settings.epsilon or [0.0])[-1]})["epsilon"]
        self.budget = driver.remaining
        self.anchors = spread_starts(setup, 0)
        self.searches: Fields = {}
        self.stages = self.simulations = 0
        self.persist = False

    def run(self) -> Findings:
        starts, saturated = 0, False
        while not starts or (starts < MOST_STARTS and not saturated and not self._too_costly()):
            known, more = len(self.anchors["anchors"]), max(starts, FIRST_STARTS)
            self._search(spread_starts(self.setup, more) | self._box(), first_draw=starts * self.u_vectors)
            starts += more
            if not self._cover():
                break
            found = len(self.anchors["anchors"])
            self.persist |= found == 0
            if starts == FIRST_STARTS:
                saturated = found == 1
            else:
                saturated = found == known and starts >= (2 * found if found else FRUITLESS_STARTS)
        if saturated and self.u_vectors >= FULL_SIZE and self._root_counts_vary() and not self._too_costly():
            saturated = self._widen(starts)
        self._report(starts, saturated)
        ends = self.searches["anchored"] & np.isin(self.searches["ending"], (Status.ACCEPTED, Status.UNREACHABLE))
        if len(self.anchors["anchors"]) == 1 and ends.any():
            # One u-vector's Jacobian has quirks that the others do not share.
            self.anchors["guesses"] = np.median(self.searches["jacobian"][ends], axis=0, keepdims=True)
        anchors = self.anchors if len(self.anchors["anchors"]) else spread_starts(self.setup, 1)
        return Findings(anchors, self.searches, self._rough())

    def _root_counts_vary(self) -> bool:
        return len(self.anchors["anchors"]) > 1 and (self._root_counts() != len(self.anchors["anchors"])).any().item()

    def _widen(self, starts: int) -> bool:
        """Where roots come and go with u, rare ones abound, so test the anchors on more u-vectors."""
        self.u_vectors *= WIDER
        self._search(self.anchors)
        self._search(spread_starts(self.setup, starts // 2) | self._box(), first_draw=starts * self.u_vectors)
        return self._cover()

    def _root_counts(self) -> Array:
        """The distinct roots seen, for each u-vector that has any."""
        matters, counts = self._matters(), []
        for u_index in np.unique(self.searches["u_index"][matters]):
            own = take(self.searches, matters & (self.searches["u_index"] == u_index))
            count = len(own["theta"])
            counts.append(count - roots.duplicates(own, np.ones(count, bool), count, self.prior).sum())
        return np.array(counts, int)

    def _box(self) -> Plan:
        """Around the roots so far. From a wide prior, every start falls to an outer root and none to those between."""
        if len(self.anchors["anchors"]) < 2:
            return {}
        return {"box": np.quantile(self.searches["position"][self._matters()], [0, 1], axis=0)}

    def _rough(self) -> bool:
        return len(self.anchors["anchors"]) == 1 and bool(self.searches["joined"].any())

    def _too_costly(self) -> bool:
        return self.budget is not None and self.simulations > BUDGET_SHARE * self.budget

    def _run(self, plan: Plan, size: int) -> Fields:
        self.stages += 1
        name = f"probe{self.stages}"
        fields = self.driver.run(Stage(name, plan | {"job": "probe", "label": name}, size)).fields
        self.simulations += int(fields["simulations"].sum())
        return fields

    def _search(self, starts: Plan, first_draw: int = 0) -> None:
        size = len(starts["anchors"]) * self.u_vectors
        plan = starts | {"first_draw": first_draw, "epsilon": self.tolerance, "persist": self.persist}
        fields = self._run(plan, size) | {"anchored": np.full(size, not np.isnan(starts["anchors"]).any())}
        fields |= {name: np.zeros(size, bool) for name in ("anchor", "tested", "joined")}
        self.searches = concatenate([self.searches, fields]) if self.searches else fields

    def _cover(self) -> bool:
        """Add anchors until they lead to every root seen. False if that takes too many."""
        while len(missed := self._drop_joined(self._missed())):
            known = len(self.anchors["anchors"])
            if known >= MOST_ANCHORS or (known > 3 and self._too_costly()):
                return False
            theta, u_index = self.searches["theta"][missed], self.searches["u_index"][missed]
            oddness = (np.abs(theta - np.median(theta, axis=0)) / self.prior.scale).sum(axis=1)
            # The most typical root comes first. After it, the u-vector with most missed roots gives them all.
            donor = u_index[np.lexsort((oddness, -np.bincount(u_index)[u_index]))[0]]
            new = missed[u_index == donor] if known else missed[[oddness.argmin()]]
            self.searches["anchor"][new] = True
            starts = {"anchors": self.searches["position"][new], "guesses": self.searches["jacobian"][new]}
            self.anchors = concatenate([self.anchors, starts])
            self._search(starts)
        return True

    def _missed(self) -> Array:
        """The searches with distinct roots that no search from an anchor has reached."""
        searches, matters = self.searches, self._matters()
        # An anchor stands for its own root, even if a search from it wanders off.
        covering = (searches["anchored"] | searches["anchor"] | searches["joined"]) & np.isfinite(
            searches["log_volume"]
        )
        missed = np.zeros(len(matters), bool)
        for u_index in np.unique(searches["u_index"][matters]):
            own = np.flatnonzero(searches["u_index"] == u_index)
            same = roots.coincide(take(searches, own[:, None]), take(searches, own[None, covering[own]]), self.prior)
            unseen = matters[own] & ~same.any(axis=1)
            missed[own] = unseen & ~roots.duplicates(take(searches, own), unseen, len(own), self.prior)
        return np.flatnonzero(missed)

    def _drop_joined(self, missed: Array) -> Array:
        """A root that is in the same mode and the same ε ball as the only anchor's is one point at this ε."""
        searches = self.searches
        ends = np.flatnonzero(searches["anchored"] & (searches["distance"] <= self.epsilon))
        if len(self.anchors["anchors"]) != 1 or len(ends) < 3 or not self.epsilon:
            return missed
        cloud = searches["position"][ends]
        nearby = (np.abs(searches["position"][missed] - cloud.mean(axis=0)) <= CLOUD * cloud.std(axis=0)).all(axis=1)
        partners = searches["u_index"][missed, None] == searches["u_index"][ends]
        asked = nearby & partners.any(axis=1) & ~searches["tested"][missed]
        if asked.any():
            start, end = searches["position"][missed[asked]], cloud[partners[asked].argmax(axis=1)]
            points = (start[:, None] + BETWEEN[:, None] * (end - start)[:, None]).reshape(-1, self.prior.dim)
            plan = {"points": points, "u_index": np.repeat(searches["u_index"][missed[asked]], len(BETWEEN))}
            distance = self._run(plan, len(points))["distance"].reshape(-1, len(BETWEEN))
            searches["tested"][missed[asked]] = True
            searches["joined"][missed[asked]] = (distance <= self.epsilon).all(axis=1)
        joined = searches["joined"][missed]
        # Where that is the rule, the odd exception is the same roughness, which the warning covers.
        rough = joined.sum() >= max(3, 2 * (nearby & ~joined).sum())
        searches["joined"][missed[nearby & rough]] = True
        return missed[~searches["joined"][missed]]

    def _matters(self) -> Array:
        """Which searches ended at a point that would have weight at a sensible ε."""
        searches = self.searches
        distance, ending = searches["distance"], searches["ending"]
        usable = np.isfinite(searches["log_volume"]) & self.prior.contains(searches["theta"])
        with np.errstate(all="ignore"):
            step = self.prior.relative_size(searches["position"], searches["theta"] - searches["position"])
        arrived = usable & ((ending == int(Status.ACCEPTED)) | (step < 1e-3))
        if self.square:
            return arrived
        minimum = arrived | (usable & ((ending == int(Status.UNREACHABLE)) | (distance <= self.epsilon)))
        if not minimum.any():
            return minimum
        best = np.full(self.u_vectors, np.inf)
        np.minimum.at(best, searches["u_index"][minimum], distance[minimum])
        best = best[np.isfinite(best)]
        if not len(self.anchors["anchors"]):  # Many of the best may still be false minima.
            return minimum & (distance <= np.quantile(best, 0.25))
        return minimum & (distance <= max(self.epsilon, RIVAL * np.quantile(best, 0.4)))

    def _report(self, starts: int, saturated: bool) -> None:
        most, anchors = int(self._root_counts().max(initial=0)), len(self.anchors["anchors"])
        self.driver.note(
            f"Probe: up to {starts} starts on each of {self.u_vectors} u-vectors found up to {most} "
            f"root{'s' * (most != 1)} each, in {self.simulations} simulations. Every u-vector gets "
            f"{max(anchors, 1)} start{'s' * (anchors > 1)}, {'where they lie' if anchors else 'from the prior'}."
        )
        if anchors and not saturated:
            self.driver.warn(
                f"New roots were still turning up after {starts} starts per u-vector, so modes may be missing or "
                f"too light. Try --starts {4 * max(starts, anchors)}, a narrower prior, or a larger --budget."
            )
        if self._rough():
            self.driver.warn(
                f"Some u-vectors have several roots within one ε ball of {self.epsilon:g}, which count as one. "
                "Start afresh with a smaller --epsilon, which tells them apart, or try --method robust."
            )
