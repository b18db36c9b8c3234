"""From the names of parameters to the variables of a file: which form a vector, and what netCDF lets them be called."""

import math
import re
import unicodedata
from collections import defaultdict
from collections.abc import Collection, Sequence

import numpy as np

from omc_mpi.numerics.arrays import Array

INDEX = r"(?:0|[1-9][0-9]{0,8})"
ENTRY = re.compile(rf"(.+)\[({INDEX}(?:,{INDEX}){{0,7}})\]", re.DOTALL)
"""`effect[3]`, or `rate[1,2]` of a matrix."""
LATEX_MARKUP = re.compile(r"\\(?:math[a-z]+|text|rm)\b|[$\\{}]")
MAX_NAME_BYTES = 200
"""netCDF allows 256, and suffixes need room."""


def variables(names: Sequence[str]) -> dict[str, Array]:
    """Each variable's columns of θ, in the variable's own shape.

    Entries form a vector only if none is missing and their stem is no parameter itself. Otherwise each stands alone.
    """
    entries: dict[str, dict[tuple[int, ...], int]] = defaultdict(dict)
    for column, name in enumerate(names):
        if (entry := ENTRY.fullmatch(name)) and entry[1] not in names:
            entries[entry[1]][tuple(map(int, entry[2].split(",")))] = column
    arrays = {stem: columns for stem, places in entries.items() if (columns := _filled(places)) is not None}
    stems = {column: stem for stem, columns in arrays.items() for column in columns.flat}
    return {
        stems.get(column, name): arrays[stems[column]] if column in stems else np.array(column)
        for column, name in enumerate(names)
    }


def legal_names(names: Sequence[str], taken: Collection[str]) -> list[str]:
    """Each name itself where netCDF allows it; otherwise with underscores for what it forbids, and to tell it apart."""
    legal = {name: _legal(name) for name in names}
    chosen: dict[str, str] = {}
    used = set(taken)
    for name in sorted(names, key=lambda name: legal[name] != name):
        key, copies = legal[name], 0
        while key in used:
            copies += 1
            key = f"{legal[name]}_{copies if copies > 1 else ''}"
        used.add(key)
        chosen[name] = key
    return [chosen[name] for name in names]


def _filled(places: dict[tuple[int, ...], int]) -> Array | None:
    """The columns as an array, if their places fill one."""
    if len(set(map(len, places))) > 1:
        return None
    shape = [max(indices) + 1 for indices in zip(*places, strict=True)]
    if math.prod(shape) != len(places):
        return None
    return np.reshape([places[place] for place in sorted(places)], shape)


def _legal(name: str) -> str:
    if name.startswith("$") and name.count("$") > 1:  # It cannot keep its first dollar, so the rest would be noise.
        name = LATEX_MARKUP.sub("", name).strip() or "_"
    short = unicodedata.normalize("NFC", name).encode()[:MAX_NAME_BYTES].decode(errors="ignore")
    return re.sub(r"[/\x00-\x1f\x7f]|^[^\w\x80-\U0010ffff]| $", "_", short)
