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
from omc_mpi.methods import METHODS, method_class
from omc_mpi.model.data import reading
from omc_mpi.model.derived import Derived
from omc_mpi.model.model import Model
from omc_mpi.optimizers import make_optimizer, parse_optimizer
from omc_mpi.problems import PROBLEMS
from omc_mpi.runtime.process.communicator import world_rank
from omc_mpi.settings import Settings
from omc_mpi.simulation.calling.loading import load_model

NAMED_AFTER_MODEL: Any = object()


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

    def with_method(self, method: str) -> "Job":
        return replace(self, settings=replace(self.settings, method=method))


def resolve_model(model: Model | str | os.PathLike[str], observed: Any = None, quiet: bool = False) -> Model:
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
    **options: Any,
) -> Job:
    """Options that are `None` take their defaults."""
    typed_in = Path.cwd()  # The user's files may change folder as they load.
    with contextlib.chdir(typed_in):
        given = {name: _parse(name, value) for name, value in options.items() if value is not None}
    model = resolve_model(model, observed, quiet=bool(quiet))
    tuned = model.epsilon or given.keys() & {"epsilon", "optimizer", "starts"}
    settings = Settings(**{"epsilon": model.epsilon, "method": "omc" if tuned else "auto"} | given)
    settings.require_room(model.prior.dim)
    settings.require_predictable(len(model.observed))
    make_optimizer(settings.optimizer).check(model)
    method_class(settings.method).check(model, settings)
    if output is NAMED_AFTER_MODEL:
        output = re.sub(r"[^\w.-]+", "_", model.name or "posterior") + ".nc"
    if output is not None and not (isinstance(output, str | os.PathLike) and Path(output).name):
        raise InputError(f"--output must be a file name, such as posterior.nc, not {output!r}.")
    return Job(
        model,
        settings,
        None if output is None else typed_in / output,
        bool(overwrite),
        bool(quiet),
        bool(trust_simulator),
        "method" in given,
        Derived.tested(model, settings.particles),
    )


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
            return parsing.parse_count(option, value, most=10**15)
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
