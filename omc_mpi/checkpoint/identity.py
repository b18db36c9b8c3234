"""What makes a run this run, and whether a command may continue a saved one."""

from collections.abc import Iterator

import numpy as np

from omc_mpi.checkpoint.state import RunState
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Plan
from omc_mpi.numerics.sequences import Points
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.settings import Settings
from omc_mpi.simulation.preflight import Preflight, open_evaluator, same_statistics

FIXED_OPTIONS = ("method", "optimizer", "starts", "max_simulations", "sequence", "seed")
MODEL_PARTS = {
    "names": "the parameters' names",
    "prior_quantiles": "the prior",
    "prior_density": "the prior",
    "observed": "the observed data",
    "scale": "the model's scale",
    "resolution": "the model's resolution",
    "u_dim": "the model's u_dim",
    "jacobian": "the model's jacobian",
    "u": "the u-vectors (another version of SciPy?)",
}


def describe(model: Model, settings: Settings, points: Points) -> Plan:
    """Also all that a posterior needs of the model, so that one can be read from a checkpoint alone."""
    quantiles = model.prior.quantiles(PRIOR_LEVELS)
    built_in = (getattr(model.simulate, "__module__", None) or "").startswith("omc_mpi.problems.")
    return {
        "settings": settings.recorded() | {"model": model.name or "model", "built_in": int(built_in)},
        "truth": model.truth,
        "names": list(model.prior.names),
        "prior_quantiles": quantiles,
        "prior_density": model.prior.log_density(quantiles),
        "observed": model.observed,
        "statistic_names": model.statistic_names and list(model.statistic_names),
        "scale": model.scale,
        "resolution": model.resolution,
        "u_dim": model.u_dim,
        "jacobian": model.jacobian is not None,
        "u": points.at(np.arange(4))[:, :8],
    }


def outline(model: Model, settings: Settings) -> Plan:
    """What all ranks must agree on. Each loads the model for itself."""
    parts = {"names": list(model.prior.names), "prior_quantiles": model.prior.quantiles(PRIOR_LEVELS[::40])}
    return parts | {"observed": model.observed, "scale": model.scale, "u_dim": model.u_dim, **settings.recorded()}


def disagreement(first: Plan, other: Plan) -> str | None:
    """The first thing in which two outlines differ."""
    differing = (name for name in first if _differs(first[name], other[name]))
    return next((MODEL_PARTS.get(name, f"--{name.replace('_', '-')}") for name in differing), None)


def changes(saved: Plan, facts: Plan, state: RunState) -> list[str]:
    """The differences that rule out continuing. More particles, rounds or budget do not."""
    found = dict.fromkeys(label for part, label in MODEL_PARTS.items() if _differs(saved[part], facts[part]))
    options = list(_option_changes(saved["settings"], facts["settings"], state))
    if options or saved["u_dim"] != facts["u_dim"]:
        found.pop(MODEL_PARTS["u"], None)  # They follow from the seed and the sequence.
    return [*options, *found]


def simulator_changed(model: Model, checks: Preflight) -> bool:
    """Simulate the stored points again."""
    again = open_evaluator(model).statistics(np.zeros(len(checks.theta), int), checks.theta, checks.u)
    return not same_statistics(checks.statistics, again)


def _option_changes(old: Plan, new: Plan, state: RunState) -> Iterator[str]:
    # An extension that has not finished may be given up for another, or for the run that it extends.
    base = state.finished["settings"] if state.finished else old
    changed = [name for name in FIXED_OPTIONS if old[name] != new[name]]
    if new["particles"] < base["particles"]:
        changed.append("particles")
    if new["budget"] != "none" and (old["budget"] == "none" or new["budget"] < old["budget"]):
        changed.append("budget")
    if new["epsilon"] not in (old["epsilon"], base["epsilon"]) and not _adds_rounds(base, new["epsilon"], state):
        changed.append("epsilon")
    return (f"--{name.replace('_', '-')} (from {_typed(old[name])} to {_typed(new[name])})" for name in changed)


def _adds_rounds(base: Plan, epsilon: list[float] | str, state: RunState) -> bool:
    """A round in which no particle reached ε may also be replaced."""
    kept = base["epsilon"]
    if kept == "auto" or (state.state == "failed" and not state.finished):
        kept = [row[0] for row in (state.finished["rounds"] if state.finished else state.rounds.values())]
        if not kept:
            return state.state == "failed"
    return epsilon[: len(kept)] == kept


def _typed(value: object) -> str:
    return ",".join(f"{entry:g}" for entry in value) if isinstance(value, list) else str(value)


def _differs(old: object, new: object) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        # Another processor may round a quantile differently.
        tolerance = 1e-12 * np.ptp(np.nan_to_num(old, neginf=0.0), axis=0) * (old.ndim > 1)
        return old.shape != new.shape or not np.allclose(old, new, rtol=1e-12, atol=tolerance)
    return isinstance(old, np.ndarray) or isinstance(new, np.ndarray) or old != new
