"""Reading a run from what is on disk, whether it is running, killed or finished. No model is loaded."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from omc_mpi.checkpoint import lock
from omc_mpi.checkpoint.folder import Checkpoint, folder_of
from omc_mpi.checkpoint.state import Account, Reading, better, read_posterior
from omc_mpi.results.posterior import Posterior, load
from omc_mpi.runtime.resuming import earlier_result_if_better


@dataclass(frozen=True)
class Snapshot:
    state: str
    """`running`, `killed`, `stopped`, `failed` or `finished`."""
    progress: str
    simulations: int
    posterior: Posterior | None


def inspect_run(output: Path, warn: Callable[[str], None]) -> Snapshot:
    """`output` may also be the checkpoint folder."""
    output = output.absolute()
    if output.suffix == ".checkpoint" and output.is_dir():
        output = output.with_suffix("")
    folder = folder_of(output) if output.name else None
    checkpoint = Checkpoint(folder, warn, read_only=True)
    live = folder is not None and lock.is_held(folder)
    facts = checkpoint.load("run")
    account = Account(**(checkpoint.load("account") or {}))
    if facts is None and checkpoint.files("lock") and (live or not output.exists()):
        return Snapshot("running" if live else "killed", "checking the model", 0, None)
    if facts is None or (account.state == "finished" and output.exists() and not live):
        posterior = load(output)
        return Snapshot("finished" if posterior.complete else "stopped", "", posterior.simulations, posterior)

    best, progress = None, "starting"
    for entry in account.readable:
        tally = checkpoint.tally(entry)
        account.counts[entry["name"]] = tally.counts()
        if tally.failure and not account.failure:
            account.failure = vars(tally.failure)
        progress = f"{entry['name'].partition('-')[0]}: {tally.done.sum()} of {entry['size']} done"
        reading = Reading.of(entry, tally)
        best = reading if reading and entry["name"] in account.rounds else better(best, reading)
    best = earlier_result_if_better(checkpoint, account, best) or best
    if live or account.state == "running":
        account.state = "running" if live else "killed"
    partial = read_posterior(facts, account, best) if best else None
    return Snapshot(account.state, progress, account.totals()[0], partial)
