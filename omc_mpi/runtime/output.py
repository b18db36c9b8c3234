"""The output file: making sure that it can be written, and writing it."""

import contextlib
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.checkpoint import lock
from omc_mpi.checkpoint.folder import Checkpoint, folder_of
from omc_mpi.errors import InputError, NewerRelease
from omc_mpi.files import remove_leftovers
from omc_mpi.results.posterior import Posterior, load


@contextlib.contextmanager
def claiming(output: Path | None, overwrite: bool) -> Iterator[Path | None]:
    """Refuse, before the first simulation, an output that cannot be written. Yields its locked checkpoint folder."""
    if output is None:
        yield None
        return
    folder = folder_of(output)
    with contextlib.ExitStack() as stack:
        try:
            _refuse_obstacles(output, folder, overwrite)
            _try_writing(output.resolve().parent)
            folder.mkdir(exist_ok=True)
            stack.callback(_remove_if_unused, folder)
            _try_writing(folder)
            stack.enter_context(lock.holding(folder))
        except OSError as error:
            raise InputError(f"Cannot write {output} and its checkpoints: {error.strerror}. Change --output.") from None
        remove_leftovers(output)
        yield folder


def finished_result(output: Path, settings: dict[str, Any]) -> Posterior | None:
    """The file's posterior, if it is that of a finished run with these settings."""
    saved = _readable(output)
    return saved if saved and saved.complete and saved.settings == settings else None


def saved_copy(output: Path, posterior: Posterior) -> Posterior | None:
    """The file's posterior, if it is this finished result already. Its derived quantities may differ."""
    saved = finished_result(output, posterior.settings)
    if saved and np.array_equal(saved.theta, posterior.theta) and np.array_equal(saved.weights, posterior.weights):
        return saved
    return None


def _readable(output: Path) -> Posterior | None:
    try:
        return load(output)
    except NewerRelease:
        raise
    except InputError:
        return None


def _refuse_obstacles(output: Path, folder: Path, overwrite: bool) -> None:
    if not output.parent.is_dir():
        raise InputError(f"The output folder {output.parent} does not exist. Create it, or change --output.")
    if output.exists() and not output.is_file():
        raise InputError(f"The output {output} is not a file. Give --output a file name, such as posterior.nc.")
    if output.exists() and not overwrite:
        _readable(output)  # Refuses the file of a newer release.
        if not Checkpoint(folder, print).files("run.record", "run.copy", "run.record.damaged"):
            raise InputError(f"{output} exists, with no checkpoint to continue. Use --overwrite or another --output.")
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is in the way of the checkpoint folder. Move it, or change --output.")


def _try_writing(folder: Path) -> None:
    with tempfile.TemporaryFile(dir=folder, buffering=0) as file:
        file.write(b"\0")


def _remove_if_unused(folder: Path) -> None:
    """A run that was refused leaves nothing behind."""
    with contextlib.suppress(OSError):
        if {path.name for path in folder.iterdir()} <= {"lock"} and not lock.is_held(folder):
            (folder / "lock").unlink(missing_ok=True)
            folder.rmdir()
