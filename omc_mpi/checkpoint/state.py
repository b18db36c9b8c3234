"""How far a run has got, and the posterior that can be read from it at any moment."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from omc_mpi.checkpoint.identity import Identity
from omc_mpi.checkpoint.parts import StageEntry, Tally
from omc_mpi.model.data.names import listing
from omc_mpi.model.kept import KeptForm
from omc_mpi.model.priors.parameters import rounded
from omc_mpi.numerics import weights
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import extras, findings
from omc_mpi.results.checks import diagnostics
from omc_mpi.results.ensemble import Ensemble, Particles
from omc_mpi.results.estimate import Round
from omc_mpi.results.posterior import Posterior

ENOUGH_ESS = 200
NEARLY_ALL = 0.9  # Of a budget. A run that has used so much would have done more with more.


@dataclass(frozen=True)
class Finished:
    """The run when it last finished. It is kept through an extension."""

    settings: dict[str, Any]
    rounds: list[Any]
    entry: StageEntry


@dataclass
class RunState:
    counts: dict[str, list[int]] = field(default_factory=dict)
    """Simulations, failures and derivatives of each stage that has been reached."""
    earlier: dict[str, list[int]] = field(default_factory=dict)
    """The same for stages on disk that a resumed run has not come to yet."""
    rounds: dict[str, Any] = field(default_factory=dict)
    """The finished rounds, by stage."""
    readable: list[StageEntry] = field(default_factory=list)
    """The best finished round and the one under way."""
    warnings: list[str] = field(default_factory=list)
    failure: dict[str, Any] | None = None
    status: str = "running"
    """`running` (or killed), `stopped`, `failed` or `finished`."""
    finished: Finished | None = None
    written_off: list[int] = field(default_factory=lambda: [0, 0, 0])
    """Counts that belong to no stage: work that was set aside, and the checks at restarts once `unrepeatable`."""
    method: str = ""
    """The one that `auto` has turned to."""
    scale: list[float] | None = None
    """The units of ε, where the run chose them."""
    first_revision: int = 1
    """Of the method, when the run began."""
    unrepeatable: bool = False
    """Whether some of the work was rounded differently, so that it equals no unbroken run."""
    lasting_warnings: list[str] = field(default_factory=list)
    """Those that running the method again would not raise again."""
    kept_shapes: dict[str, list[int]] = field(default_factory=dict)
    """Of the values that the run keeps, in the order of its rows."""

    @property
    def spent(self) -> int:
        return self.written_off[0] + sum(counts[0] for counts in self.counts.values())

    def totals(self) -> list[int]:
        return np.sum([self.written_off, *(self.earlier | self.counts).values()], axis=0).tolist()

    def settings_of(self, identity: Identity) -> dict[str, Any]:
        """As a posterior records them: with the method that ran."""
        return identity.settings | ({"method": self.method} if self.method else {})

    def write_off(self, counts: list[int]) -> None:
        self.written_off = np.add(self.written_off, counts).tolist()

    def rewound(self) -> "RunState":
        """Without all that the method gives again, as it runs through its saved stages."""
        return replace(self, method="", counts={}, rounds={}, readable=[], warnings=[], failure=None)

    def round_of(self, ensemble: Ensemble) -> Round:
        """The round's cost includes whatever prepared for it."""
        booked = sum(Round(*row).simulations for row in self.rounds.values())
        return Round(ensemble.epsilon, ensemble.accepted, ensemble.ess, self.spent - booked)


@dataclass(frozen=True)
class RoundSample:
    """A round, or as much of it as is a fair sample."""

    entry: StageEntry
    ensemble: Ensemble

    @staticmethod
    def of(entry: StageEntry, tally: Tally) -> "RoundSample | None":
        if entry.epsilon is None or not tally.done[:1].any():
            return None
        return RoundSample(entry, Ensemble(Particles.of(tally.fair_part()), entry.epsilon))


def better(old: RoundSample | None, new: RoundSample | None) -> RoundSample | None:
    """The finished part of a round replaces the round before once it is large enough to be the better answer."""
    if new is None or new.ensemble.ess == 0:
        return old
    if old is None:
        return new
    tighter = new.ensemble.epsilon < old.ensemble.epsilon
    needed = min(old.ensemble.ess / 2, ENOUGH_ESS) if tighter else old.ensemble.ess
    return new if new.ensemble.ess >= needed else old


def read_posterior(identity: Identity, state: RunState, sample: RoundSample) -> Posterior:
    stage, ensemble = sample.entry, sample.ensemble
    settings = state.settings_of(identity)
    index, points = ensemble.points()
    shares = ensemble.shares()
    pareto_k, tail, smoothed = weights.pareto_tail(shares)
    point_weights, ess = weights.normalise(points.log_weight), ensemble.ess
    if settings["smooth_weights"]:
        factor = np.ones(len(shares))
        factor[tail] = smoothed / shares[tail]
        factor /= (shares * factor).sum()
        point_weights, ess = point_weights * factor[index], weights.effective_size(shares * factor)

    log_weights = points.log_weight - identity.log_acceptance  # Methods weigh by the priors before the constraint.
    simulations, failures, derivatives = state.totals()
    surplus = len(identity.observed) - len(identity.names)
    unpaid = settings["budget"] != "none" and simulations >= NEARLY_ALL * settings["budget"]
    warnings = [
        *state.lasting_warnings,
        *state.warnings,
        *map(str, diagnostics.diagnose(ensemble, settings["method"], pareto_k, surplus, unpaid)),
    ]
    if failures:
        warnings.append(str(diagnostics.failure_report(failures, simulations, state.failure)))
    kept = _kept_values(state, points)
    undefined = extras.fill_or_find_gaps(kept, point_weights)
    if undefined:
        share = point_weights[np.any(list(undefined.values()), axis=0)].sum()
        warnings.append(str(findings.KEPT_UNDEFINED(names=listing(list(undefined)), percent=100 * share)))
    rounds = [Round(*row) for row in state.rounds.values()]
    if stage.name not in state.rounds:
        rounds.append(state.round_of(ensemble))
    return Posterior(
        names=identity.names,
        theta=rounded(points.theta, identity.discrete_values),
        extras=kept,
        weights=point_weights,
        log_weights=log_weights,
        index=index,
        distance=points.distance,
        status=points.status,
        particle_simulations=points.simulations,
        observed=identity.observed,
        statistic_names=identity.statistic_names,
        scale=identity.scale if state.scale is None else np.array(state.scale),
        prior_quantiles=rounded(identity.prior_quantiles, identity.discrete_values),
        truth=identity.truth,
        rounds=tuple(rounds),
        ess=ess,
        simulations=simulations,
        derivatives=derivatives,
        failures=failures,
        pareto_k=pareto_k,
        log_evidence=weights.log_mean(log_weights, ensemble.size) if stage.evidence else None,
        complete=state.status == "finished",
        warnings=tuple(" ".join(warning.split()) for warning in dict.fromkeys(warnings)),
        settings=settings,
    )


def _kept_values(state: RunState, points: Particles) -> dict[str, Array]:
    """A rejected point has 0s, since its simulation may have ended anywhere."""
    if points.kept is None or not state.kept_shapes:
        return {}
    form = KeptForm({name: tuple(shape) for name, shape in state.kept_shapes.items()})
    return form.unpacked(np.where(points.log_weight[:, None] > -np.inf, points.kept, 0.0))
