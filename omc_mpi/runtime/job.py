"""From the user's options to a checked `Job`."""

import contextlib
import os
import re
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omc_mpi import settings as parsing
from omc_mpi.errors import InputError
from omc_mpi.inference.table import Table
from omc_mpi.methods import METHODS, method_class
from omc_mpi.model.data import reading
from omc_mpi.model.derived import Derived
from omc_mpi.model.model import NO_SIMULATOR, Model, no_simulator
from omc_mpi.optimizers import make_optimizer, parse_optimizer
from omc_mpi.problems import PROBLEMS
from omc_mpi.results.simulations import SimulationTable
from omc_mpi.runtime.process.communicator import world_rank
from omc_mpi.runtime.tables import opening
from omc_mpi.settings import Settings
from omc_mpi.simulation.calling.loading import load_model

NAMED_AFTER_MODEL: Any = object()
TABLE_CHECKS = 20
"""The simulations that it may take to check a model, and that its simulator is the table's."""


@dataclass(frozen=True)
class Job:
    model: Model
    settings: Settings
    output: Path | None
    overwrite: bool
    quiet: bool
    trust_simulator: bool
    method_given: bool
    derived: Derived | None
    simulations: opening.Source | None = None
    makes_table: bool = False
    """Whether it is a job of `simulate`, whose budget is the number of rows."""

    @property
    def table(self) -> Table | None:
        """Once it is open."""
        return self.simulations if isinstance(self.simulations, Table) else None

    def with_open_table(self) -> "Job":
        if self.simulations is None:
            return self
        return replace(self, simulations=opening.open_table(self.simulations, self.model))

    def with_method(self, method: str) -> "Job":
        return replace(self, settings=replace(self.settings, method=method))


def resolve_model(
    model: Model | str | os.PathLike[str], observed: Any = None, *, quiet: bool = False, simulates: bool = True
) -> Model:
    """A `Model`, a built-in's name, or where to find one; with other observed statistics if given."""
    observed = fetch_observed(observed)  # First, since the model may change folder as it loads.
    if isinstance(model, str | os.PathLike):
        spec = os.fspath(model)
        if spec not in PROBLEMS and ":" not in spec and not spec.endswith(".py"):
            raise InputError(
                f"Unknown model {spec!r}. Give FILE.py, FILE.py:NAME, package.module:NAME, "
                f"or a built-in: {', '.join(PROBLEMS)}."
            )
        model = load_model(PROBLEMS.get(spec, spec))
    if not isinstance(model, Model):
        raise InputError(f"model must be an omc_mpi.Model, not {model!r}.")
    if simulates and model.simulate is no_simulator:
        raise InputError(NO_SIMULATOR)
    if observed is None:
        return model
    model = model._with_observed(observed, _note)
    if model._observation.account and not quiet and world_rank() == 0:
        print(model._observation.account, file=sys.stderr, flush=True)
    return model


def fetch_observed(observed: Any) -> Any:
    """A file's contents, in a form that one rank can send to the others. Anything but a path is left as it is."""
    return reading.fetch(observed, _read_netcdf) if isinstance(observed, str | os.PathLike) else observed


def _note(text: str) -> None:
    if world_rank() == 0:
        print(f"Note: {text}", file=sys.stderr, flush=True)


def _read_netcdf(path: Path, most_values: int) -> Any:
    from omc_mpi.results.formats import netcdf  # Late, since only rank 0 should pay for netCDF4.

    return netcdf.read_observed(path, most_values)


def make_job(
    model: Any,
    observed: Any = None,
    output: Any = None,
    overwrite: bool = False,
    quiet: bool = False,
    trust_simulator: bool = False,
    simulations: Any = None,
    makes_table: bool = False,
    **options: Any,
) -> Job:
    """Options that are `None` take their defaults."""
    typed_in = Path.cwd()  # The user's files may change folder as they load.
    with contextlib.chdir(typed_in):
        given = {name: _parse(name, value) for name, value in options.items() if value is not None}
    if simulations is not None:
        simulations = _table_source(simulations, typed_in)
        given = _for_learning_from_a_table(given)
    elif given.get("budget") == 0:
        raise InputError("--budget must be a whole number from 1 up. It may be 0 only with --simulations.")
    model = resolve_model(model, observed, quiet=bool(quiet), simulates=given.get("budget") != 0)
    if makes_table:
        given = _for_making_a_table(given, model)
    if makes_table or simulations is not None:
        model = opening.without_slopes(model)
    tuned = model.epsilon or given.keys() & {"epsilon", "optimizer", "starts"}
    settings = Settings(**{"epsilon": model.epsilon, "method": "omc" if tuned else "auto"} | given)
    settings.require_room(model.prior.dim)
    settings.require_predictable(len(model.observed))
    make_optimizer(settings.optimizer).check(model)
    method_class(settings.method).check(model, settings)
    if output is NAMED_AFTER_MODEL:
        output = re.sub(r"[^\w.-]+", "_", model.name or "posterior") + "-simulations" * makes_table + ".nc"
    if output is not None and not (isinstance(output, str | os.PathLike) and Path(output).name):
        raise InputError(f"--output must be a file name, such as posterior.nc, not {output!r}.")
    if isinstance(simulations, Path) and output and simulations.resolve() == (typed_in / output).resolve():
        raise InputError(f"The output {output} would replace the table of --simulations. Give another --output.")
    return Job(
        model,
        settings,
        None if output is None else typed_in / output,
        bool(overwrite),
        bool(quiet),
        bool(trust_simulator),
        "method" in given,
        Derived.tested(model, settings.particles),
        simulations,
        makes_table,
    )


def _table_source(simulations: Any, typed_in: Path) -> opening.Source:
    if isinstance(simulations, str | os.PathLike):
        return typed_in / simulations
    if not isinstance(simulations, SimulationTable | Table):
        raise InputError(f"simulations must be a file, or what omc_mpi.simulate returns, not {simulations!r:.80}.")
    return simulations


def _for_learning_from_a_table(given: dict[str, Any]) -> dict[str, Any]:
    """With no budget, it simulates only for a predictive."""
    if given.get("method", "auto") not in ("auto", "synthetic"):
        raise InputError(f"Only --method synthetic learns from --simulations, not {given['method']}. Leave one out.")
    predictive = given.get("predictive", 0)
    least = predictive + TABLE_CHECKS
    budget = given.get("budget", least if predictive else 0)
    if 0 < budget < least:
        raise InputError(f"--budget {budget} is too small to check the simulator too. Give {least} or more, or none.")
    return given | {"method": "synthetic", "budget": budget}


def _for_making_a_table(given: dict[str, Any], model: Model) -> dict[str, Any]:
    if "budget" not in given:
        raise InputError("simulate needs a budget: the number of draws from the prior.")
    most = parsing.MAX_TABLE_ENTRIES // (model.prior.dim + len(model.observed))
    if given["budget"] > most:
        raise InputError(f"A table of this model holds at most {most:,} simulations. Lower --budget.")
    return given | {"method": "synthetic"}


def _parse(name: str, value: Any) -> Any:
    option = name.replace("_", "-")
    match name:
        case "particles":
            return parsing.parse_count(option, value, most=parsing.MAX_PARTICLES)
        case "starts":
            return None if value == "auto" else parsing.parse_count(option, value, most=parsing.MAX_STARTS)
        case "max_simulations":
            return parsing.parse_count(option, value, most=10**9)
        case "budget":
            return parsing.parse_count(option, value, least=0, most=10**15)
        case "predictive":
            return parsing.parse_count(option, value, least=0, most=parsing.MAX_PARTICLES)
        case "seed":
            return parsing.parse_count(option, value, least=0, most=2**63 - 1)
        case "epsilon":
            return parsing.parse_epsilon(value)
        case "time_limit" | "checkpoint_every":
            return parsing.parse_seconds(option, value)
        case "method":
            return parsing.parse_choice(option, value, METHODS)
        case "optimizer":
            return parse_optimizer(value)
        case "schedule":
            return parsing.parse_choice(option, value, parsing.SCHEDULES)
        case "sequence":
            return parsing.parse_choice(option, value, parsing.SEQUENCES)
        case _:
            return bool(value)
