"""Files on storage that may fail: a write never leaves half of one, and a read is tried again."""

import contextlib
import glob
import os
import secrets
import time
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TypeVar

from omc_mpi.errors import InputError, RunError

ASIDE_SUFFIX = ".tmp"
PAUSES = (0.05, 0.2, 1.0, 3.0, 10.0)
"""Seconds between attempts to read. A file server that fails over is back within some seconds."""

Result = TypeVar("Result")


def patiently(read: Callable[[], Result], path: Path) -> Result:
    """Network file systems give EIO or ESTALE now and then, for files that are sound."""
    for pause in (*PAUSES, 0):
        try:
            return read()
        except (FileNotFoundError, NotADirectoryError):
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Ask its owner for access.") from None
        except OSError as error:
            cause = error.strerror or error
            time.sleep(pause)
    raise RunError(
        f"Cannot read {path}: {cause}. It is left as it is. Repeat the command once the file system is back."
    )


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yields a path to write aside. Once written it is synced, then renamed over `path`, or over what it links to."""
    if os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path):
        yield path  # A device or a pipe, such as /dev/stdout, must not be replaced.
        return
    path = Path(os.path.realpath(path))
    aside = path.with_name(f"{_aside_prefix(path)}{secrets.token_hex(4)}{ASIDE_SUFFIX}")
    try:
        yield aside
        _sync(aside)
        os.replace(aside, path)
        with contextlib.suppress(OSError):  # Some file systems cannot sync a folder.
            _sync(path.parent)
    except OSError as error:
        raise RunError(
            f"Cannot write {path}: {error.strerror or error}. Earlier files are whole. "
            "Free some space or mend the folder, then repeat the command."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            aside.unlink()


def remove_leftovers(path: Path) -> None:
    """Delete what killed processes were writing aside for `path`. Nobody else may be writing it."""
    path = Path(os.path.realpath(path))
    with contextlib.suppress(OSError):
        for aside in path.parent.glob(f"{glob.escape(_aside_prefix(path))}{'[0-9a-f]' * 8}{ASIDE_SUFFIX}"):
            aside.unlink()


def _aside_prefix(path: Path) -> str:
    """Short enough for any file system, and different for names that begin alike."""
    return f".{path.name[:40]}.{zlib.crc32(os.fsencode(path.name)):08x}."


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDWR if os.name == "nt" else os.O_RDONLY)  # Windows syncs only for a writer.
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)
