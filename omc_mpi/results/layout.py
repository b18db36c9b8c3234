"""A posterior as groups of labelled arrays, in ArviZ's layout, and back. docs/files.md describes it."""

import json
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from importlib import metadata
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.errors import import_extra
from omc_mpi.numerics.arrays import Array
from omc_mpi.results.estimate import PRIOR_LEVELS, Estimate, Round
from omc_mpi.results.status import Status
from omc_mpi.version import __version__

FORMAT_VERSION = 1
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
ARVIZ_DIMENSIONS = ("chain", "draw", "sample", "metric", "hdi")
MAX_NAME_BYTES = 200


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
    if posterior.statistic_names:
        groups["observed_data"]["statistic"] = _labels("statistic", posterior.statistic_names)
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
        settings=json.loads(attributes["settings"]),
    )


def to_xarray(tree: Tree) -> Any:
    xarray = import_extra("xarray", "xarray", "to_xarray")
    groups = {
        name: xarray.Dataset({key: tuple(variable) for key, variable in variables.items()})
        for name, variables in tree.groups.items()
    }
    return xarray.DataTree.from_dict({"/": xarray.Dataset(attrs=tree.attributes), **groups})


def _attributes(posterior: Estimate) -> dict[str, Any]:
    own = {name: getattr(posterior, name) for name in FIGURES} | {
        "format_version": FORMAT_VERSION,
        "complete": int(posterior.complete),
        "warnings": "\n".join(posterior.warnings),
        "log_evidence": posterior.log_evidence,
        # Attributes cannot tell a list of one from a number, or hold None, so this copy is the one read back.
        "settings": json.dumps(posterior.settings),
        "omc_mpi_version": __version__,
        **{f"{package}_version": metadata.version(package) for package in PACKAGES},
    }
    names = _variable_names(list(posterior.settings), taken=list(own))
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
    draws = posterior.resample()
    group = {"chain": Variable(("chain",), np.arange(1)), "draw": Variable(("draw",), np.arange(len(draws)))}
    keys = _variable_names(posterior.names, taken=ARVIZ_DIMENSIONS)
    for key, name, column in zip(keys, posterior.names, draws.T, strict=True):
        group[key] = Variable(("chain", "draw"), column[None], {"long_name": name})
    return group


def _labels(dimension: str, names: Sequence[str]) -> Variable:
    return Variable((dimension,), np.array(names, object))


def _variable_names(names: Sequence[str], taken: Sequence[str]) -> list[str]:
    """Each name itself where netCDF allows it; otherwise with underscores for what it forbids, and to tell it apart."""
    legal = {name: _legal(name) for name in names}
    chosen: dict[str, str] = {}
    used = set(taken)
    for name in sorted(names, key=lambda name: legal[name] != name):
        key, copies = legal[name], 0
        while key in used:
            copies += 1
            key = f"{legal[name]}_{copies if copies > 1 else ''}"
        used.add(key)
        chosen[name] = key
    return [chosen[name] for name in names]


def _legal(name: str) -> str:
    short = unicodedata.normalize("NFC", name).encode()[:MAX_NAME_BYTES].decode(errors="ignore")
    return re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $", "_", short)
