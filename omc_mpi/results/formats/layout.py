"""A posterior as groups of labelled arrays, in ArviZ's layout, and back. docs/reference/files.md describes it."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results.checks.predictive import worked
from omc_mpi.results.data_form import DataForm
from omc_mpi.results.estimate import PRIOR_LEVELS, Estimate, Round, are_whole, drawn_rows
from omc_mpi.results.formats import naming
from omc_mpi.results.status import Status
from omc_mpi.version import __version__

FORMAT_VERSION = 2
"""Format 1 lacks only what is optional here, and its `posterior` group is never read back: one reader serves both.
A group that earlier readers can pass over, as they do `extras`, needs no new version."""
PARTICLE_VARIABLES = {
    "weight": "weights",
    "log_weight": "log_weights",
    "index": "index",
    "distance": "distance",
    "status": "status",
    "simulations": "particle_simulations",
}
FIGURES = ("ess", "simulations", "derivatives", "failures", "pareto_k")
PACKAGES = ("numpy", "scipy", "mpi4py", "netCDF4")
ARVIZ_DIMENSIONS = ("chain", "draw", "sample", "metric", "hdi", "summary", "ci_bound", "plot_axis", "column")
"""ArviZ, 0.x or 1.x, gives its results these dimensions, and fails on a variable of the same name."""


class Variable(NamedTuple):
    dimensions: tuple[str, ...]
    values: Array
    attributes: dict[str, Any] | None = None


@dataclass(frozen=True)
class Tree:
    attributes: dict[str, Any]
    groups: dict[str, dict[str, Variable]]


def to_tree(posterior: Estimate) -> Tree:
    rounds = zip(Round._fields, zip(*posterior.rounds, strict=True), strict=True)
    groups = {
        "particles": _particles(posterior),
        "posterior": _draws(posterior),
        "rounds": {name: Variable(("round",), np.array(values)) for name, values in rounds},
        "observed_data": {"observed": Variable(("statistic",), posterior.observed)},
        "prior_quantiles": {
            "level": Variable(("level",), PRIOR_LEVELS),
            "parameter": _labels("parameter", posterior.names),
            "theta": Variable(("level", "parameter"), posterior.prior_quantiles),
        },
    }
    if posterior.extras:
        groups["extras"] = _arrays(posterior.extras, leading=("particle",), taken=["particle"])
    if posterior.predictive is not None and worked(posterior.predictive).any():
        groups["posterior_predictive"] = _predictive(posterior.predictive)
    if posterior.statistic_names:
        for name in groups.keys() & {"observed_data", "posterior_predictive"}:
            groups[name]["statistic"] = _labels("statistic", posterior.statistic_names)
    if posterior.scale is not None:
        groups["particles"]["scale"] = Variable(("statistic",), posterior.scale)
    return Tree(_attributes(posterior), groups)


def from_tree(tree: Tree) -> Estimate:
    attributes = tree.attributes
    particles, rounds, observed, prior = (
        {name: variable.values for name, variable in tree.groups[group].items()}
        for group in ("particles", "rounds", "observed_data", "prior_quantiles")
    )
    arrays: dict[str, Any] = {attribute: particles[variable] for variable, attribute in PARTICLE_VARIABLES.items()}
    return Estimate(
        names=tuple(particles["parameter"]),
        theta=particles["theta"],
        extras=_read_extras(tree),
        **arrays,
        observed=observed["observed"],
        statistic_names=tuple(observed["statistic"]) if "statistic" in observed else None,
        prior_quantiles=prior["theta"],
        rounds=tuple(Round(*row) for row in zip(*(rounds[name].tolist() for name in Round._fields), strict=True)),
        **{name: attributes[name] for name in FIGURES},
        log_evidence=attributes.get("log_evidence"),
        complete=bool(attributes["complete"]),
        warnings=tuple(filter(None, attributes["warnings"].split("\n"))),
        truth=particles.get("truth"),
        scale=particles.get("scale"),
        predictive=_read_predictive(tree, len(observed["observed"])),
        settings=json.loads(attributes["settings"]),
        _data_form=DataForm.from_json(attributes["data_form"]) if "data_form" in attributes else None,
    )


def _attributes(posterior: Estimate) -> dict[str, Any]:
    own = {name: getattr(posterior, name) for name in FIGURES} | {
        "format_version": FORMAT_VERSION,
        "complete": int(posterior.complete),
        "warnings": "\n".join(posterior.warnings),
        "log_evidence": posterior.log_evidence,
        "log_evidence_error": posterior.log_evidence_error,
        "predictive_simulations": None if posterior.predictive is None else len(posterior.predictive),
        # Attributes cannot tell a list of one from a number, or hold None, so this copy is the one read back.
        "settings": json.dumps(posterior.settings),
        "data_form": posterior._data_form and posterior._data_form.to_json(),
        "omc_mpi_version": __version__,
        **{f"{package}_version": metadata.version(package) for package in PACKAGES},
    }
    names = naming.legal_names(list(posterior.settings), taken=list(own))
    settings = dict(zip(names, map(_attribute, posterior.settings.values()), strict=True))
    return {name: value for name, value in (settings | own).items() if value is not None}


def _attribute(setting: Any) -> Any:
    if isinstance(setting, str | float):
        return setting
    if isinstance(setting, int) and abs(setting) < 2**63:
        return int(setting)
    if isinstance(setting, list | tuple) and setting and all(isinstance(entry, float) for entry in setting):
        return setting[0] if len(setting) == 1 else np.array(setting)
    return json.dumps(setting)


def _particles(posterior: Estimate) -> dict[str, Variable]:
    group = {
        "parameter": _labels("parameter", posterior.names),
        "theta": Variable(("particle", "parameter"), posterior.theta),
        **{name: Variable(("particle",), getattr(posterior, source)) for name, source in PARTICLE_VARIABLES.items()},
    }
    flags = {
        "flag_values": np.array(list(Status), posterior.status.dtype),
        "flag_meanings": " ".join(status.name.lower() for status in Status),
    }
    group["status"] = group["status"]._replace(attributes=flags)
    if posterior.truth is not None:
        group["truth"] = Variable(("parameter",), posterior.truth)
    return group


def _draws(posterior: Estimate) -> dict[str, Variable]:
    rows = drawn_rows(posterior)
    weighted = posterior.weights > 0

    def drawn(values: Array) -> Array:
        return values[None, rows].astype(np.int64 if are_whole(values[weighted]).all() else float)

    variables = naming.variables(posterior.names)
    parameters = {name: drawn(posterior.theta[:, columns]) for name, columns in variables.items()}
    extras = {name: drawn(values) for name, values in posterior.extras.items()}
    group = _coordinates(chain=np.arange(1), draw=np.arange(len(rows)))
    for arrays in (parameters, extras):  # In turn, so that no extra takes the name that a parameter would have had.
        group |= _arrays(arrays, leading=("chain", "draw"), taken=[*ARVIZ_DIMENSIONS, *group])
    return group


def _arrays(arrays: Mapping[str, Array], leading: tuple[str, ...], taken: Sequence[str]) -> dict[str, Variable]:
    """A variable for each, under a name that netCDF allows, with a coordinate for each of its own dimensions."""
    group: dict[str, Variable] = {}
    keys = naming.legal_names(list(arrays), taken)
    for key, (name, values) in zip(keys, arrays.items(), strict=True):
        shape = values.shape[len(leading) :]
        wanted = [f"{key}_dim_{axis}" for axis in range(len(shape))]
        dimensions = naming.legal_names(wanted, taken=[*taken, *keys, *group]) if shape else []
        group |= _coordinates(**dict(zip(dimensions, map(np.arange, shape), strict=True)))
        group[key] = Variable((*leading, *dimensions), values, {"long_name": name})
    return group


def _read_extras(tree: Tree) -> dict[str, Array]:
    variables = tree.groups.get("extras", {}).values()
    return {attributes["long_name"]: values for _, values, attributes in variables if attributes}


def _predictive(simulations: Array) -> dict[str, Variable]:
    """ArviZ 0.x cannot plot a row of NaN, so a failed simulation is a number that `draw` skips."""
    kept = np.flatnonzero(worked(simulations))
    values = Variable(("chain", "draw", "statistic"), simulations[None, kept])
    return _coordinates(chain=np.arange(1), draw=kept) | {"observed": values}


def _read_predictive(tree: Tree, statistics: int) -> Array | None:
    if "predictive_simulations" not in tree.attributes:
        return None
    simulations = np.full((tree.attributes["predictive_simulations"], statistics), np.nan)
    if group := tree.groups.get("posterior_predictive"):
        simulations[group["draw"].values] = group["observed"].values[0]
    return simulations


def _coordinates(**values: Array) -> dict[str, Variable]:
    return {dimension: Variable((dimension,), labels) for dimension, labels in values.items()}


def _labels(dimension: str, names: Sequence[str]) -> Variable:
    return Variable((dimension,), np.array(names, object))
