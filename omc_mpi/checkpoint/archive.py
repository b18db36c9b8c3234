"""One checkpoint file: a zip of a JSON header and `.npy` arrays, each with the zip's CRC-32. Never pickle."""

import hashlib
import io
import json
import zipfile
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.checkpoint import format1
from omc_mpi.errors import InputError, NewerRelease
from omc_mpi.files import patiently, replacing
from omc_mpi.numerics.arrays import Array
from omc_mpi.version import __version__

FORMAT_VERSION = 3
HEADER = "header.json"
ARRAY = "$array"
"""The key that stands for an array in the header, with the number of its member."""
SAMPLE_BYTES = 2**14
WORTH_DEFLATING = 4
"""The factor by which a sample of an array must shrink. Deflating the usual floats would take long and save little."""

Content = dict[str, Any]
"""Arrays and JSON values, nested to any depth."""


class Damaged(Exception):
    """The file is cut short or altered."""


@dataclass(frozen=True)
class Chunks:
    """Arrays to be saved end to end, without joining them in memory."""

    parts: list[Array]


def write(path: Path, content: Content) -> None:
    header, arrays = _split({"format_version": FORMAT_VERSION, "release": __version__, "content": content})
    with replacing(path) as aside, zipfile.ZipFile(aside, "w", compresslevel=1) as archive:
        archive.writestr(HEADER, header)
        for number, array in enumerate(arrays):
            archive.compression = zipfile.ZIP_DEFLATED if _is_repetitive(array) else zipfile.ZIP_STORED
            with archive.open(f"{number}.npy", "w", force_zip64=True) as member:
                if isinstance(array, Chunks):
                    _write_chunks(member, array.parts)
                else:
                    np.lib.format.write_array(member, array, allow_pickle=False)


def read(path: Path) -> Content:
    """The content in today's format. Only bytes that are wrong on a second reading too count as damage."""
    try:
        return _parse(path, patiently(path.read_bytes, path))
    except Damaged:
        return _parse(path, patiently(path.read_bytes, path))


def as_saved(content: Content) -> Content:
    """What reading it back would give, so that a first run and a resumed one see the same types."""
    text, arrays = _split(content)
    return json.loads(text, object_hook=lambda node: arrays[node[ARRAY]] if ARRAY in node else node)


def digest(content: Content) -> str:
    text, arrays = _split(content)
    hashed = hashlib.blake2b(text.encode(), digest_size=12)
    for array in arrays:
        hashed.update(array.tobytes())
    return hashed.hexdigest()


def _split(content: Content) -> tuple[str, list[Any]]:
    arrays: list[Any] = []

    def stand_in(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray | Chunks):
            raise TypeError(f"A checkpoint holds arrays and JSON values, not {type(value).__name__}.")
        arrays.append(value)
        return {ARRAY: len(arrays) - 1}

    return json.dumps(content, default=stand_in), arrays


def _parse(path: Path, data: bytes) -> Content:
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            text = archive.read(HEADER)
            header = json.loads(text)
            if (version := header["format_version"]) > FORMAT_VERSION:
                raise NewerRelease(path, f"checkpoint format {version}", header.get("release"))
            if version == 1:
                return format1.read(path.name, archive)

            # Formats 2 and 3 differ only in what some stages hold, which `upgrading` sees to.
            def member(node: Content) -> Any:
                # Reading a member whole checks its CRC before anything in it is believed.
                if ARRAY in node:
                    return np.load(io.BytesIO(archive.read(f"{node[ARRAY]}.npy")), allow_pickle=False)
                return node

            return json.loads(text, object_hook=member)["content"]
    except (InputError, MemoryError):
        raise
    except Exception as error:  # A damaged zip raises a dozen kinds.
        raise Damaged(f"{type(error).__name__}: {error}") from None


def _is_repetitive(array: Array | Chunks) -> bool:
    first = array.parts[0] if isinstance(array, Chunks) else array
    if first.nbytes < SAMPLE_BYTES or first.itemsize > SAMPLE_BYTES:
        return False
    sample = first.flat[: SAMPLE_BYTES // first.itemsize].tobytes()
    return WORTH_DEFLATING * len(zlib.compress(sample, level=1)) < len(sample)


def _write_chunks(member: Any, parts: list[Array]) -> None:
    shape = (sum(map(len, parts)), *parts[0].shape[1:])
    dtype = np.result_type(*{part.dtype for part in parts})
    header = {"descr": dtype.str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(member, header)
    for part in parts:
        member.write(np.ascontiguousarray(part, dtype).reshape(-1).view(np.uint8).data)
