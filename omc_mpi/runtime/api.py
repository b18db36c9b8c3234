"""`sample`: the command line's run, from Python."""

import os
from collections.abc import Sequence
from typing import Any

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.results.posterior import Posterior
from omc_mpi.runtime import execution
from omc_mpi.runtime.leader import Outcome
from omc_mpi.runtime.process import launcher
from omc_mpi.runtime.process.stopping import TIME_LIMIT
from omc_mpi.settings import parse_count

MOST_RANKS = 1024
"""More than one machine has cores for, and so a slip of the finger."""


def sample(
    model: Model | str | os.PathLike[str],
    *,
    particles: int = 5000,
    epsilon: float | Sequence[float] | str | None = None,
    method: str | None = None,
    optimizer: Any = None,
    starts: int | str | None = None,
    max_simulations: int | None = None,
    budget: int | None = None,
    sequence: str = "sobol",
    seed: int = 0,
    observed: Any = None,
    output: str | os.PathLike[str] | None = None,
    time_limit: float | str | None = None,
    checkpoint_every: float = 60,
    schedule: str = "block",
    predictive: int = 0,
    smooth_weights: bool = False,
    overwrite: bool = False,
    trust_simulator: bool = False,
    quiet: bool = False,
    comm: Any = None,
    ranks: int | None = None,
) -> Posterior:
    """Infer the model's parameters. The keywords are the options of `omc-mpi run`.

    It is collective over `comm` (by default all ranks), and every rank gets the posterior. Files are written
    only when `output` is given. At the time limit it returns a partial posterior; after a signal it saves and
    raises `SystemExit(75)`.

    From a notebook or a plain script, `ranks` starts that many MPI ranks on this machine, for the same result.

    Raises:
        InputError: The options, the model or the output were refused before any work.
        RunError: The run failed, or no particle reached ε.
    """
    options = dict(locals())
    outcome = _run(options, options.pop("comm"), options.pop("ranks"))
    if outcome.stopped_by not in (None, TIME_LIMIT):
        raise SystemExit(execution.EXIT_STOPPED)
    if outcome.posterior is None:
        raise RunError("The time limit came before any particle had a weight. Give the run more time.")
    return outcome.posterior


def _run(options: dict[str, Any], comm: Any, ranks: Any) -> Outcome:
    if ranks is None:
        return execution.run(options, comm)
    ranks, (variable, started) = parse_count("ranks", ranks, most=MOST_RANKS), launcher.claimed_size()
    if comm is not None:
        raise InputError("Give `comm` to use ranks that are running, or `ranks` to start new ones, but not both.")
    if ranks == started:
        return execution.run(options)
    if started > 1:
        raise InputError(f"A launcher has started {started} ranks ({variable}), not {ranks}. Leave out `ranks`.")
    launcher.require_posix("`ranks`")
    from omc_mpi.runtime.local import caller

    return caller.run(options, ranks)
