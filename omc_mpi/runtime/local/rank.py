"""The program of each rank that `sample(ranks=N)` starts."""

import contextlib
import os
import pickle
import shutil
import sys
import threading
from pathlib import Path
from typing import Any

from omc_mpi.errors import InputError, RunError
from omc_mpi.runtime import execution, progress
from omc_mpi.runtime.leader import Outcome
from omc_mpi.runtime.local.parcel import OUTCOME, PARCEL, Parcel
from omc_mpi.runtime.process.communicator import connect, world_rank


def main() -> None:
    folder = Path(sys.argv[1])
    ending: Outcome | Exception
    try:
        ending = execution.run(_receive(folder), share=False)
    except (InputError, RunError) as error:
        ending = (InputError if isinstance(error, InputError) else RunError)(str(error))
    if world_rank() == 0:
        aside = folder / str(os.getpid())
        aside.write_bytes(pickle.dumps(ending))
        aside.replace(folder / OUTCOME)


def _receive(folder: Path) -> dict[str, Any]:
    with contextlib.closing(connect()) as ranks:
        if ranks.leads:
            _end_with_the_caller(folder)
        with ranks.ending_all_on_error():
            parcel: Parcel = pickle.loads((folder / PARCEL).read_bytes())
            options = parcel.unpack(ranks)
    if isinstance(options, InputError):
        raise options
    progress.relaying = parcel.draws_bars
    return options


def _end_with_the_caller(folder: Path) -> None:
    """Standard input closes when the caller gives up or dies. Once rank 0 is gone, the launcher ends the others."""
    lifeline = os.dup(0)
    with open(os.devnull) as nothing:
        os.dup2(nothing.fileno(), 0)  # A simulator that reads it must not wait.

    def watch() -> None:
        os.read(lifeline, 1)
        shutil.rmtree(folder, ignore_errors=True)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
