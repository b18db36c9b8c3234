"""What a program printed or wrote: bare numbers in the model's order, or a table as `--observed` takes it."""

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.reading import Fetched, read
from omc_mpi.model.data.wanted import Wanted

MAX_BYTES = 2**26
FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])(?:[dD](?=[-+]?\d)|(?=[-+]\d{3}(?![^\s,;\]])))")
"""As in 1.5D+01, and in 1.5-101, where three digits leave no room for the letter."""


def read_output(path: Path, wanted: Wanted | None, is_printed: bool) -> Any:
    """Outside a `Model` nothing is `wanted`. The text of a `ValueError` completes "The program ..."."""
    if not path.is_file():
        raise ValueError("wrote nothing to {output}")
    if path.stat().st_size > MAX_BYTES:
        raise ValueError(f"gave more than {MAX_BYTES >> 20} MiB of statistics")
    text = FORTRAN_EXPONENT.sub("e", path.read_text("utf-8-sig", "replace"))
    words = re.findall(r"[^\s,;\[\]]+", re.sub(r"#.*", "", text))
    if not words:
        raise ValueError("gave no numbers")
    stray = next((word for word in words if not _is_float(word)), None)
    if stray is None:
        # Rows and columns mean something only to data with two axes, or under a comment that names them.
        if wanted and ((wanted.is_table and not wanted.is_raw) or ("#" in text and len(wanted.names) > 1)):
            with contextlib.suppress(InputError):
                return _table(text, wanted, needs_names=not wanted.is_table)
        return np.array([float(word) for word in words])
    fault = f"gave {stray[:40]!r}, which is no number"
    if wanted is None:
        raise ValueError(f"{fault}. Only as a Model's own simulate may it give a header; messages go to standard error")
    try:
        return _table(text, wanted, needs_names=is_printed)
    except InputError as error:
        advice = " It should send messages to standard error, or its statistics to {output}" * is_printed
        raise ValueError(
            f"{fault}, and its output is no table of the model's data: {error}{advice}".rstrip(".")
        ) from None


def _table(text: str, wanted: Wanted, needs_names: bool) -> Any:
    """Printed words may be a message, such as `error 3`, so there only the model's names make a table."""
    data, used = read(Fetched("", text.encode()), wanted, lambda remark: None)
    if needs_names and not wanted.named_in(column.label for column in used):
        raise InputError("it has no header with the names in the model's observed.")
    return data if wanted.is_raw or isinstance(wanted.tree, dict) else data.reshape(wanted.tree.shape)


def _is_float(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
