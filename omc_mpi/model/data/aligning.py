"""Putting a simulator's output in the form of the observed data: by label where both have labels, else by position."""

from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing
from omc_mpi.model.data.trees import Grid, Labels, Tree, entry_names, grids, is_text, real_numbers, size, unlabelled

LABEL_DIGITS = 12
"""So that the time 3 * 0.1 is the time 0.3."""


class Misfit(InputError):
    """Its text completes "X returned ..."."""


def align(value: Tree, like: Tree, rows: tuple[int, ...] = (), xp: Any = np) -> Tree:
    """`value` with the keys, order and shapes of `like`, after any leading `rows`. What `like` lacks is left out."""
    if isinstance(like, dict):
        parts = _parts(value, like, rows)
        return {name: _align_part(name, parts[name], part, rows, xp) for name, part in like.items()}
    if isinstance(value, dict):
        return _stacked(value, like, rows, xp)
    given, shape, first = value.shape, (*rows, *like.shape), len(rows)
    if rows == (1,) and len(given) <= len(like.shape) and given[:1] != rows:
        value = Grid(value.values[None], (None, *value.labels))
    value = _transposed(value, like)
    if len(value.shape) != len(shape):
        value, like = value.squeezed(first), like.squeezed()
    values = value.values
    if values.ndim == first + len(like.shape):
        for axis, wanted in enumerate(like.labels, start=first):
            if (positions := _positions(value.labels[axis], wanted)) is not None:
                values = values[(slice(None),) * axis + (positions,)]
    if [length for length in values.shape if length != 1] != [length for length in shape if length != 1]:
        raise Misfit(f"shape {given}, but the observed data call for shape {shape}. Make the two agree.")
    return unlabelled(values.reshape(shape))


def flat(tree: Tree, rows: tuple[int, ...] = (), xp: Any = np) -> Any:
    """All entries as real numbers, end to end."""
    pieces = [(real_numbers(grid.values) if xp is np else grid.values).reshape(*rows, -1) for grid in grids(tree)]
    return pieces[0] if len(pieces) == 1 else xp.concatenate(pieces, axis=-1)


def counts_rows(labels: Labels) -> bool:
    """pandas numbers the rows of data that have no labels."""
    return labels is not None and labels == list(range(len(labels)))


def _align_part(name: str, value: Tree, like: Tree, rows: tuple[int, ...], xp: Any) -> Tree:
    try:
        return align(value, like, rows, xp)
    except Misfit as misfit:
        raise Misfit(f"for {name!r} {misfit}") from None


def _parts(value: Tree, like: dict[str, Tree], rows: tuple[int, ...]) -> dict[str, Tree]:
    if isinstance(value, dict):
        _require_all(list(value), list(like))
        return value
    for axis in reversed(range(len(rows), len(value.shape))):
        keys = [_key(label) for label in value.labels[axis] or ()]
        if set(like) <= set(keys) and not (counts_rows(value.labels[axis]) and len(keys) > len(like)):
            return {name: value.pick(axis, _only(keys, name)) for name in like}
    first, line = next(iter(like.values())), value.squeezed(len(rows))
    labels = line.labels[-1] if len(line.shape) > len(rows) else None
    if len(like) == 1 and (
        len(line.shape) > len(rows) + 1 or (labels and isinstance(first, Grid) and any(first.labels))
    ):
        return dict.fromkeys(like, value)
    named = is_text(labels) or not set(like).isdisjoint(map(_key, labels or ()))
    whole = align(value, Grid(np.empty(size(like)), (list(entry_names(like) or ()) if named else None,)), rows)
    return _cut(next(grids(whole)).values, like)


def _cut(values: Any, like: dict[str, Tree]) -> dict[str, Tree]:
    """Undo `flat`."""
    parts: dict[str, Tree] = {}
    first = 0
    for name, part in like.items():
        piece, first = values[..., first : first + size(part)], first + size(part)
        parts[name] = (
            _cut(piece, part) if isinstance(part, dict) else unlabelled(piece.reshape(piece.shape[:-1] + part.shape))
        )
    return parts


def _stacked(value: dict[str, Tree], like: Grid, rows: tuple[int, ...], xp: Any) -> Tree:
    """A dict's entries, as the labels along one axis."""
    labelled = [(axis, [_key(label) for label in labels]) for axis, labels in enumerate(like.labels) if labels]
    for axis, keys in reversed(labelled):
        if not set(keys).isdisjoint(value):
            _require_all(list(value), keys)
            _require_one_each(keys)
            parts = [_align_part(key, value[key], like.pick(axis, 0), rows, xp) for key in keys]
            arrays = [next(grids(part)).values for part in parts]
            if any(array.dtype.kind not in "biufc" for array in arrays):  # Or numbers would be turned into text.
                arrays = [array.astype(object) for array in arrays]
            return unlabelled(xp.stack(arrays, axis=len(rows) + axis))
    if len(value) == 1:
        return align(next(iter(value.values())), like, rows, xp)
    if labelled and is_text(like.labels[labelled[-1][0]]):
        _require_all(list(value), labelled[-1][1])
    raise Misfit(
        f"the names {listing(list(value))}, but observed has none to match them to. "
        "Give observed as a dict with these names, or return an array in its order."
    )


def _transposed(value: Grid, like: Grid) -> Grid:
    """By the names of the axes; failing those, a table is turned if only then do its labels fit."""
    if value.dims and like.dims and (len(like.dims) > 1 or like.dims[0] in value.dims):
        _require_all(list(map(str, value.dims)), list(map(str, like.dims)), "dimensions")
        dims = (*(dim for dim in value.dims if dim not in like.dims), *like.dims)
        order = [value.dims.index(dim) for dim in dims]
        return Grid(value.values.transpose(order), tuple(value.labels[axis] for axis in order), dims)
    if len(value.shape) == len(like.shape) == 2 and _fits(value.labels[::-1], like) > _fits(value.labels, like):
        return Grid(value.values.T, value.labels[::-1])
    return value


def _fits(labels: tuple[Labels, ...], like: Grid) -> int:
    """The number of axes along which the first of the wanted labels is found."""
    pairs = zip(labels, like.labels, strict=True)
    return sum(bool(given and wanted and not counts_rows(wanted) and wanted[0] in given) for given, wanted in pairs)


def _positions(given: Labels, wanted: Labels) -> Any:
    """Where each wanted label is; `None` to take the entries as they come."""
    if given is None or wanted is None or given == wanted or len(given) == len(wanted) == 1:
        return None
    given_keys, wanted_keys = [_key(label) for label in given], [_key(label) for label in wanted]
    if given_keys == wanted_keys:
        return None
    place = {key: position for position, key in enumerate(given_keys)}
    if len(given) == len(wanted) and not set(wanted_keys) <= set(place) and (counts_rows(given) or counts_rows(wanted)):
        return None
    _require_all(given_keys, wanted_keys)
    if len(place) == len(given):
        _require_one_each(wanted_keys)
    if len(place) < len(given):
        raise Misfit("repeated labels, in another order than observed's. Make them unique, or return a plain array.")
    if not counts_rows(wanted) and set(wanted_keys) == set(map(str, range(len(wanted)))):
        raise Misfit(
            "labels in another order than observed's, which may be mere row numbers that were shuffled. Give "
            "observed.sort_index() to match by label, or observed.to_numpy() to match by position."
        )
    return np.array([place[key] for key in wanted_keys])


def _require_all(given: list[str], wanted: list[str], kind: str = "labels") -> None:
    known = set(given)
    if absent := [key for key in wanted if key not in known]:
        raise Misfit(
            f"the {kind} {listing(given)}, but observed has {listing(wanted)}. "
            f"Return {listing(absent)} too, or a plain array in observed's order."
        )


def _require_one_each(wanted: list[str]) -> None:
    """Replicates that shared one simulated value would have none of the noise that tells them apart."""
    if len(set(wanted)) < len(wanted):
        raise Misfit(
            f"one value for each label, but observed has {len(wanted)} under {len(set(wanted))} labels. "
            "Give each replicate a value of its own, in observed's order."
        )


def _only(keys: list[str], name: str) -> int:
    if keys.count(name) > 1:
        raise Misfit(f"the label {name!r} twice. Remove or rename one.")
    return keys.index(name)


def _key(label: Any) -> str:
    if isinstance(label, float):
        return f"{label:.{LABEL_DIGITS}g}"
    return str(label).removesuffix(" 00:00:00")
