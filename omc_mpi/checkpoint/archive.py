"""One checkpoint file: a zip of `.npy` arrays and a JSON header, each with the zip's CRC-32. Never pickle."""

import hashlib
import io
import json
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.files import replacing
from omc_mpi.numerics.arrays import Array, Plan

FORMAT_VERSION = 1
HEADER = "header.json"


class Damaged(Exception):
    """The file is cut short or altered."""


@dataclass(frozen=True)
class Chunks:
    """Arrays to be saved end to end, without joining them in memory."""

    parts: list[Array]


def write(path: Path, content: Plan) -> None:
    arrays = {name: value for name, value in content.items() if isinstance(value, np.ndarray | Chunks)}
    values = {name: value for name, value in content.items() if name not in arrays}
    header = {"format_version": FORMAT_VERSION, "arrays": list(arrays), "values": values}
    with replacing(path) as aside, zipfile.ZipFile(aside, "w") as archive:
        archive.writestr(HEADER, json.dumps(header, default=_plain))
        for number, array in enumerate(arrays.values()):
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Chunks):
                    _write_chunks(member, array.parts)
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> Plan:
    try:
        with zipfile.ZipFile(path) as archive:
            header = json.loads(archive.read(HEADER))
            if header["format_version"] > FORMAT_VERSION:
                raise InputError(f"{path} was written by a newer omc-mpi. Upgrade to continue that run.")
            # Reading a member whole checks its CRC before anything in it is believed.
            return header["values"] | {
                name: np.load(io.BytesIO(archive.read(f"{number}.npy")), allow_pickle=False)
                for number, name in enumerate(header["arrays"])
            }
    except (InputError, FileNotFoundError, MemoryError):
        raise
    except PermissionError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Ask its owner for access.") from None
    except Exception as error:  # A damaged zip raises a dozen kinds.
        raise Damaged(f"{type(error).__name__}: {error}") from None


def as_saved(content: Plan) -> Plan:
    """What reading it back would give, so that a first run and a resumed one see the same types."""
    return {
        name: value if isinstance(value, np.ndarray) else json.loads(json.dumps(value, default=_plain))
        for name, value in content.items()
    }


def digest(content: Plan) -> str:
    hashed = hashlib.blake2b(digest_size=12)
    for name, value in sorted(content.items()):
        hashed.update(name.encode())
        hashed.update(value.tobytes() if isinstance(value, np.ndarray) else json.dumps(value, default=_plain).encode())
    return hashed.hexdigest()


def _write_chunks(member: Any, parts: list[Array]) -> None:
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    dtype = np.result_type(*{part.dtype for part in parts})
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    for part in parts:
        member.write(np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8).data)


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    raise TypeError(f"A plan holds arrays and JSON values, not {type(value).__name__}.")
