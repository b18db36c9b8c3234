"""The errors that users see. Each message names the cause and the cure."""

import importlib
from types import ModuleType


class InputError(ValueError):
    """Refused before running: the options, the model, the data, the launcher or the output. Exit code 2."""


class RunError(RuntimeError):
    """Failed while running; saved work is kept. Exit code 1."""


class NoWeight(RunError):
    """No particle of a round has weight. The first argument is the finding that says why, and the rest add to it."""

    def __str__(self) -> str:
        return " ".join(map(str, self.args))


class NewerRelease(InputError):
    """A file that only a later omc-mpi can read. It is never renamed, replaced or taken for damaged."""

    def __init__(self, path: object, what: str, release: object) -> None:
        release = f" ({release})" if release else ""
        super().__init__(f"{path} has {what}, from a newer omc-mpi{release}. It is left as it is. Upgrade to use it.")


def import_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """Import a heavy optional library, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"{purpose} needs {module}, which cannot be imported ({error}). "
            f'In the omc-mpi folder, run: pip install ".[{extra}]"'
        ) from None
