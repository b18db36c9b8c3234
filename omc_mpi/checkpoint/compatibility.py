"""Whether a command may continue a saved run, and whether all ranks were given the same one."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from omc_mpi.checkpoint.identity import MAKES_TABLE, Identity, links
from omc_mpi.checkpoint.state import RunState
from omc_mpi.model.data.names import listing
from omc_mpi.model.model import Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.settings import Settings

FIXED_OPTIONS = ("method", "optimizer", "starts", "max_simulations", "sequence", "seed")
MODEL_PARTS = {
    "names": "the parameters' names",
    "observed": "the observed data",
    "gaps": "the gaps in the observed data",
    "scale": "the model's scale",
    "resolution": "the model's resolution",
    "u_dim": "the model's u_dim",
    "jacobian": "the model's jacobian",
}
ROUNDING = 1e-12
PRIOR_ROUNDING = 1e-8
"""Some of SciPy's quantiles come from a root finder, whose last digits depend on the processor."""


def outline(model: Model, settings: Settings) -> dict[str, Any]:
    """What all ranks must agree on. Each loads the model for itself."""
    parts: dict[str, Any] = {"names": model.prior.names, "prior": model.prior.quantiles(PRIOR_LEVELS[::40])}
    parts["fixed"] = [np.asarray(value).tolist() for value in model.prior.parameters.fixed.values()]
    parts["keep"] = model.keep
    return parts | {"observed": model.observed, "scale": model.scale, "u_dim": model.u_dim, **settings.recorded()}


def disagreement(first: dict[str, Any], other: dict[str, Any]) -> str | None:
    """The first thing in which two outlines differ."""
    labels = MODEL_PARTS | {"prior": "the prior", "fixed": "the fixed parameters", "keep": "the model's keep"}
    differing = (name for name in first if _differs(first[name], other[name]))
    return next((labels.get(name, f"--{name.replace('_', '-')}") for name in differing), None)


def changes(old: Identity, new: Identity, prior: Prior, state: RunState) -> list[str]:
    """The differences that rule out continuing. More particles, rounds or budget do not."""
    tables = [each.settings.get("table") for each in (old, new)]
    if tables[0] != tables[1]:
        return ["the command (`simulate` or `run`)" if MAKES_TABLE in tables else "the table of --simulations"]
    found = list(_option_changes(old.settings, new.settings, state))
    if not found and old.u_dim == new.u_dim and _differs(old.u, new.u):
        found.append("the u-vectors (another version of SciPy?)")
    if old.names == new.names:
        found += _prior_changes(old, new, prior)
    if moved := [name for name in old.fixed | new.fixed if _differs(old.fixed.get(name), new.fixed.get(name))]:
        found.append(f"the fixed value of {listing(moved)}")
    return found + [label for part, label in MODEL_PARTS.items() if _differs(getattr(old, part), getattr(new, part))]


def _prior_changes(old: Identity, new: Identity, prior: Prior) -> Iterator[str]:
    def same(first: Any, second: Any, unit: Any = 1.0) -> Any:
        return np.isclose(first, second, rtol=PRIOR_ROUNDING, atol=PRIOR_ROUNDING * unit, equal_nan=True).all(axis=0)

    if not same([old.log_acceptance], [new.log_acceptance]):
        yield "the prior or its constraint"
        return
    changed = ~same(old.prior_quantiles, new.prior_quantiles, prior.scale)
    if not changed.any() and old.prior_draws is not None:
        changed = ~same(old.prior_links, links(prior, old.prior_draws))
    if changed.any():
        yield f"the prior of {listing([name for name, differs in zip(old.names, changed, strict=True) if differs])}"
    elif not same(old.prior_density, prior.log_density(old.prior_quantiles)):
        yield "the prior"


def _option_changes(old: dict[str, Any], new: dict[str, Any], state: RunState) -> Iterator[str]:
    # An extension that has not finished may be given up for another, or for the run that it extends.
    base = state.finished.settings if state.finished else old
    changed = [name for name in FIXED_OPTIONS if old[name] != new[name]]
    if new["particles"] < base["particles"]:
        changed.append("particles")
    if new["budget"] != "none" and (old["budget"] == "none" or new["budget"] < old["budget"]):
        changed.append("budget")
    if new["epsilon"] not in (old["epsilon"], base["epsilon"]) and not _adds_rounds(base, new["epsilon"], state):
        changed.append("epsilon")
    return (f"--{name.replace('_', '-')} (from {_typed(old[name])} to {_typed(new[name])})" for name in changed)


def _adds_rounds(base: dict[str, Any], epsilon: list[float] | str, state: RunState) -> bool:
    """A round in which no particle reached ε may also be replaced."""
    kept = base["epsilon"]
    if kept == "auto" or (state.status == "failed" and not state.finished):
        kept = [row[0] for row in (state.finished.rounds if state.finished else state.rounds.values())]
        if not kept:
            return state.status == "failed"
    return epsilon[: len(kept)] == kept


def _typed(value: object) -> str:
    return ",".join(f"{entry:g}" for entry in value) if isinstance(value, list) else str(value)


def _differs(old: object, new: object) -> bool:
    if isinstance(old, np.ndarray) and isinstance(new, np.ndarray):
        tolerance = (
            ROUNDING * np.ptp(old, axis=0) if old.ndim > 1 else 0.0
        )  # Another processor may round a quantile near 0.
        return old.shape != new.shape or not np.allclose(old, new, rtol=ROUNDING, atol=tolerance)
    return isinstance(old, np.ndarray) or isinstance(new, np.ndarray) or old != new
