"""Reading a run from what is on disk, whether it is running, killed or finished. No model is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from omc_mpi.checkpoint import lock
from omc_mpi.checkpoint.begun import BEGUN_CHECKS, BegunChecks
from omc_mpi.checkpoint.folder import Checkpoint, folder_of
from omc_mpi.checkpoint.identity import MAKES_TABLE, SavedRun
from omc_mpi.checkpoint.state import RoundSample, RunState, better, read_posterior
from omc_mpi.errors import InputError
from omc_mpi.results.posterior import Posterior, load


@dataclass(frozen=True)
class Snapshot:
    state: str
    """`running`, `killed`, `stopped`, `failed` or `finished`."""
    progress: str
    simulations: int
    posterior: Posterior | None
    is_a_table: bool = False


def inspect_run(output: Path, warn: Callable[[str], None]) -> Snapshot:
    """`output` may also be the checkpoint folder."""
    output = output.absolute()
    if output.suffix == ".checkpoint" and output.is_dir():
        output = output.with_suffix("")
    folder = folder_of(output) if output.name else None
    checkpoint = Checkpoint(folder, warn, read_only=True)
    live = folder is not None and lock.is_held(folder)
    saved = checkpoint.load_as(SavedRun, "run")
    state = checkpoint.load_as(RunState, "account") or RunState()
    if saved is None and checkpoint.files("lock") and (live or not output.exists()):
        begun = checkpoint.load_as(BegunChecks, BEGUN_CHECKS)
        ending = "stopped" if begun and begun.stopped else "killed"
        return Snapshot("running" if live else ending, "checking the model", begun.simulations if begun else 0, None)
    is_a_table = saved is not None and saved.identity.settings.get("table") == MAKES_TABLE
    if is_a_table and state.status == "finished" and not live:
        return Snapshot("finished", "", state.totals()[0], None, is_a_table)
    if saved is None or (state.status == "finished" and output.exists() and not live):
        posterior = load(output)
        return Snapshot("finished" if posterior.complete else "stopped", "", posterior.simulations, posterior)

    if (
        state.status == "finished" and output.exists() and not is_a_table
    ):  # It is adding a predictive, or about to be extended.
        return Snapshot("running", "the posterior is finished", state.totals()[0], load(output))

    best, progress = None, "starting"
    for entry in state.readable:
        tally = checkpoint.tally(entry)
        state.counts[entry.name] = tally.counts()
        if tally.failure and not state.failure:
            state.failure = vars(tally.failure)
        progress = f"{entry.name.partition('-')[0]}: {tally.done.sum()} of {entry.size} done"
        sample = RoundSample.of(entry, tally)
        best = sample if sample and entry.name in state.rounds else better(best, sample)
    best = earlier_result_if_better(checkpoint, state, best) or best
    if live or state.status == "running":
        state.status = "running" if live else "killed"
    partial = read_posterior(saved.identity, state, best) if best else None
    if partial and state.status == "stopped":
        partial = _as_written(output, partial)
    return Snapshot(state.status, progress, state.totals()[0], partial, is_a_table)


def _as_written(output: Path, partial: Posterior) -> Posterior:
    """Derived quantities need the model, so only the file that the run wrote as it stopped has them."""
    try:
        written = load(output)
    except InputError:
        return partial
    is_same = not written.complete and np.array_equal(written.weights, partial.weights)
    return written if written.extras and is_same and np.array_equal(written.theta, partial.theta) else partial


def earlier_result_if_better(checkpoint: Checkpoint, state: RunState, best: RoundSample | None) -> RoundSample | None:
    """An extension starts again from the first round, so for a while it has less to show than the run it extends."""
    entry = state.finished and state.finished.entry
    if not entry or entry.name in state.rounds or (best and best.entry.name == entry.name):
        return None
    earlier = RoundSample.of(entry, checkpoint.tally(entry))
    if best and earlier and best.ensemble.epsilon <= earlier.ensemble.epsilon and better(earlier, best) is best:
        return None
    return earlier
