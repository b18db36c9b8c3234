"""A table of simulations as groups of labelled arrays, and back. docs/reference/files.md describes it."""

import json

import numpy as np

from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.results.formats.layout import Tree, Variable
from omc_mpi.results.simulations import Origin, SimulationTable
from omc_mpi.version import __version__

VERSION_ATTRIBUTE = "table_format_version"  # Not a posterior's `format_version`, so that neither passes for the other.
FORMAT_VERSION = 1


def to_tree(table: SimulationTable) -> Tree:
    origin = table.origin
    assert origin, "Only `simulate` writes tables."
    attributes = {
        VERSION_ATTRIBUTE: FORMAT_VERSION,
        "omc_mpi_version": __version__,
        "complete": int(table.complete),
        "model": origin.model,
        "seed": origin.seed,
        "simulations": origin.simulations,
        "failures": table.failures,
        "fixed": json.dumps(origin.fixed),
        "raw_gaps": json.dumps(origin.raw_gaps),
    }
    simulations = {
        "parameter": Variable(("parameter",), np.array(table.names, object)),
        "statistic": Variable(("statistic",), np.array(table.statistic_names, object)),
        "theta": Variable(("draw", "parameter"), table.theta),
        "statistics": Variable(("draw", "statistic"), table.statistics),
        "unit": Variable(("draw", "parameter"), origin.unit),
    }
    prior = {
        "level": Variable(("level",), PRIOR_LEVELS),
        "theta": Variable(("level", "parameter"), origin.prior_quantiles),
    }
    probes = {
        "theta": Variable(("probe", "parameter"), origin.probe_theta),
        "u": Variable(("probe", "entry"), origin.probe_u),
        "statistics": Variable(("probe", "statistic"), origin.probe_statistics),
    }
    return Tree(attributes, {"simulations": simulations, "prior_quantiles": prior, "probes": probes})


def from_tree(tree: Tree) -> SimulationTable:
    attributes = tree.attributes
    simulations, prior, probes = (
        {name: variable.values for name, variable in tree.groups[group].items()}
        for group in ("simulations", "prior_quantiles", "probes")
    )
    origin = Origin(
        model=attributes["model"],
        seed=attributes["seed"],
        simulations=attributes["simulations"],
        prior_quantiles=prior["theta"],
        fixed=json.loads(attributes["fixed"]),
        raw_gaps=json.loads(attributes["raw_gaps"]),
        unit=simulations["unit"],
        probe_theta=probes["theta"],
        probe_u=probes["u"],
        probe_statistics=probes["statistics"],
    )
    return SimulationTable(
        names=tuple(simulations["parameter"]),
        theta=simulations["theta"],
        statistic_names=tuple(simulations["statistic"]),
        statistics=simulations["statistics"],
        complete=bool(attributes["complete"]),
        origin=origin,
    )
