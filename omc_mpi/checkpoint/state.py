"""How far a run has got, and the posterior that can be read from it at any moment."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from omc_mpi.checkpoint.parts import Tally
from omc_mpi.numerics import weights
from omc_mpi.numerics.arrays import Plan
from omc_mpi.results import diagnostics
from omc_mpi.results.ensemble import Ensemble
from omc_mpi.results.estimate import Round
from omc_mpi.results.posterior import Posterior

ENOUGH_ESS = 200


@dataclass
class RunState:
    """JSON values only, because it is saved."""

    counts: dict[str, list[int]] = field(default_factory=dict)
    """Simulations, failures and derivatives of each stage that has been reached."""
    earlier: dict[str, list[int]] = field(default_factory=dict)
    """The same for stages on disk that a resumed run has not come to yet."""
    rounds: dict[str, Any] = field(default_factory=dict)
    """The finished rounds, by stage."""
    readable: list[Plan] = field(default_factory=list)
    """The best finished round and the one under way: `name`, `digest`, `size`, `epsilon` and `evidence`."""
    warnings: list[str] = field(default_factory=list)
    failure: Plan | None = None
    state: str = "running"
    """`running` (or killed), `stopped`, `failed` or `finished`."""
    finished: Plan | None = None
    """The `settings`, `rounds` and result's `entry` of the run when it last finished, kept in an extension."""

    @property
    def spent(self) -> int:
        return sum(counts[0] for counts in self.counts.values())

    def totals(self) -> list[int]:
        return np.sum([[0, 0, 0], *(self.earlier | self.counts).values()], axis=0).tolist()

    def round_of(self, ensemble: Ensemble) -> Round:
        """The round's cost includes whatever prepared for it."""
        booked = sum(Round(*row).simulations for row in self.rounds.values())
        return Round(ensemble.epsilon, ensemble.accepted, ensemble.ess, self.spent - booked)


@dataclass(frozen=True)
class RoundSample:
    """A round, or as much of it as is a fair sample."""

    entry: Plan
    ensemble: Ensemble

    @staticmethod
    def of(entry: Plan, tally: Tally) -> "RoundSample | None":
        if entry["epsilon"] is None or not tally.done[:1].any():
            return None
        return RoundSample(entry, Ensemble(tally.fair_part(), entry["epsilon"]))


def better(old: RoundSample | None, new: RoundSample | None) -> RoundSample | None:
    """The finished part of a round replaces the round before once it is large enough to be the better answer."""
    if new is None or new.ensemble.ess == 0:
        return old
    if old is None:
        return new
    tighter = new.ensemble.epsilon < old.ensemble.epsilon
    needed = min(old.ensemble.ess / 2, ENOUGH_ESS) if tighter else old.ensemble.ess
    return new if new.ensemble.ess >= needed else old


def read_posterior(facts: Plan, state: RunState, sample: RoundSample) -> Posterior:
    """`facts` is the run's identity."""
    stage, ensemble = sample.entry, sample.ensemble
    settings = facts["settings"]
    points = ensemble.points()
    shares = ensemble.shares()
    pareto_k, tail, smoothed = weights.pareto_tail(shares)
    point_weights, ess = weights.normalise(points["log_weight"]), ensemble.ess
    if settings["smooth_weights"]:
        factor = np.ones(len(shares))
        factor[tail] = smoothed / shares[tail]
        factor /= (shares * factor).sum()
        point_weights, ess = point_weights * factor[points["index"]], weights.effective_size(shares * factor)

    simulations, failures, derivatives = state.totals()
    surplus = len(facts["observed"]) - len(facts["names"])
    warnings = [
        *state.warnings,
        *diagnostics.diagnose(ensemble, settings["method"], pareto_k, surplus),
    ]
    if failures:
        warnings.append(diagnostics.failure_report(failures, simulations, state.failure))
    rounds = [Round(*row) for row in state.rounds.values()]
    if stage["name"] not in state.rounds:
        rounds.append(state.round_of(ensemble))
    return Posterior(
        names=tuple(facts["names"]),
        theta=points["theta"],
        weights=point_weights,
        log_weights=points["log_weight"],
        index=points["index"],
        distance=points["distance"],
        status=points["status"],
        particle_simulations=points["simulations"],
        observed=facts["observed"],
        statistic_names=facts["statistic_names"] and tuple(facts["statistic_names"]),
        prior_quantiles=facts["prior_quantiles"],
        truth=facts["truth"],
        rounds=tuple(rounds),
        ess=ess,
        simulations=simulations,
        derivatives=derivatives,
        failures=failures,
        pareto_k=pareto_k,
        log_evidence=weights.log_mean(points["log_weight"], ensemble.size) if stage["evidence"] else None,
        complete=state.state == "finished",
        warnings=tuple(" ".join(warning.split()) for warning in warnings),
        settings=settings,
    )
