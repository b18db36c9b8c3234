"""`sample`: the command line's run, from Python."""

import os
from collections.abc import Sequence
from typing import Any

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.results.posterior import Posterior
from omc_mpi.results.simulations import SimulationTable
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
    simulations: SimulationTable | str | os.PathLike[str] | None = None,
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
    """Infer the model's parameters, as `omc-mpi run` does, and return the posterior.

    Under MPI every rank must call it, and every rank gets the posterior. At the time limit it returns a partial
    posterior; after a signal it saves and raises `SystemExit(75)`. `omc-mpi run --help` gives each keyword's choices.

    Args:
        model: A `Model`, the path of a model file, or anything else that `--model` takes.
        particles: How many particles to draw. More give smaller Monte Carlo errors.
        epsilon: One tolerance, a falling list with a round for each, or "auto". By default the model's own.
        method: The name of a method. By default "auto", which chooses one; but "omc" if `epsilon`, `optimizer` or
            `starts` is given, or the model has its own `epsilon`.
        optimizer: The name of an optimiser, or a function of your own that takes a `Search`.
        starts: Starting points of the search for each particle's roots, or "auto".
        max_simulations: The most simulations for one particle in one round. The default depends on the method.
        budget: The most simulations that the whole run may make. With `simulations` it is 0 by default.
        simulations: A table to learn from, by the method "synthetic": what `simulate` returns, its file, or a CSV of
            draws from the prior with a column for each parameter and statistic.
        sequence: The source of the u-vectors: "sobol", "sobol-seq" or "random".
        seed: The seed from which all random numbers follow.
        observed: Data to use in place of the model's own, or the path of a file that holds them.
        output: The posterior file. With it the run keeps checkpoints, and the same call continues a stopped run.
            Without it nothing is written.
        time_limit: Save and stop after this many seconds, or a time such as "01:30:00".
        checkpoint_every: Seconds between saves.
        schedule: How ranks share the work: "block", or "dynamic", where an idle rank takes tasks that have not begun.
        predictive: How many data sets to simulate from the posterior, for `Posterior.predictive`.
        smooth_weights: Pareto-smooth `Posterior.weights`. `Posterior.log_weights` stay raw.
        overwrite: Start afresh, discarding saved work for this output.
        trust_simulator: Continue a run although the simulator's results have changed.
        quiet: Show no progress. Warnings are still shown.
        comm: The mpi4py communicator to run on. By default, all ranks.
        ranks: Start this many MPI ranks on this machine, from a notebook or a plain script. The result is the same.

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


def simulate(
    model: Model | str | os.PathLike[str],
    *,
    budget: int,
    sequence: str = "sobol",
    seed: int = 0,
    observed: Any = None,
    output: str | os.PathLike[str] | None = None,
    time_limit: float | str | None = None,
    checkpoint_every: float = 60,
    schedule: str = "block",
    overwrite: bool = False,
    trust_simulator: bool = False,
    quiet: bool = False,
    comm: Any = None,
    ranks: int | None = None,
) -> SimulationTable:
    """Simulate at draws from the prior, as `omc-mpi simulate` does, and return a table for `simulations=`.

    It is collective, and stops as `sample` does. `sequence`, `seed`, `observed`, `time_limit`, `checkpoint_every`,
    `schedule`, `overwrite`, `trust_simulator`, `quiet`, `comm` and `ranks` mean what they do there.

    Args:
        model: A `Model`, or anything else that `sample` takes.
        budget: How many draws. The model's checks cost a few more simulations.
        output: The table's netCDF file. With it the same call continues a stopped table, and a larger `budget`
            extends one. Without it nothing is written.

    Raises:
        InputError: The options, the model or the output were refused before any work.
        RunError: The time limit came before there was a table to return.
    """
    options = dict(locals(), makes_table=True)
    outcome = _run(options, options.pop("comm"), options.pop("ranks"))
    if outcome.stopped_by not in (None, TIME_LIMIT):
        raise SystemExit(execution.EXIT_STOPPED)
    if outcome.table is None:
        raise RunError("The time limit came before any simulation was saved. Give it more time, and an output.")
    return outcome.table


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
