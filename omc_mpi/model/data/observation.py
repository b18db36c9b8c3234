"""The observed data as a flat vector of statistics, and the same vector from whatever a simulator returns."""

import copy
import operator
import os
import reprlib
from collections.abc import Callable
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.aligning import Misfit, align, flat
from omc_mpi.model.data.names import SKIP_THEM
from omc_mpi.model.data.summaries import Summaries
from omc_mpi.model.data.trees import (
    Grid,
    Tree,
    as_tree,
    entry_names,
    fields,
    grids,
    is_data_array,
    is_series,
    is_text,
    size,
)
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_STATISTICS

DOUBLE = np.dtype(float)


class WrongShape(InputError):
    """A function of the model returned something other than what the model declares."""


class Observation:
    """`values` and `names` are those of the statistics that are fitted. `all_names` and `size` count the gaps too."""

    def __init__(self, observed: Any, summarize: Callable[[Any], Any] | None, skips: bool) -> None:
        if isinstance(observed, os.PathLike) or (isinstance(observed, str) and os.path.isfile(observed)):
            raise InputError(
                f"observed must be the data, not the name of a file. Load {os.fspath(observed)!r} in the model, as "
                "with np.loadtxt or pandas.read_csv; or give it to a run as --observed."
            )
        self.summarize, self.skips = summarize, skips
        self.account = ""
        """What was read, if the data came from a file."""
        self.summaries = None if summarize is None else Summaries(summarize, observed, skips)
        self.given = observed if self.summaries is None else self.summaries.statistics
        self._called = "observed" if summarize is None else "summarize(observed)"
        self.tree, values = read_numbers(self._called, self.given)
        self.size, self.all_names = len(values), entry_names(self.tree)
        self.entries = _entries(self.tree if self.summaries is None else self.summaries.observed)
        self._is_line = isinstance(self.tree, dict) or len(self.tree.squeezed().shape) <= 1
        self._fit(values)

    def with_values(self, values: Array) -> "Observation":
        """Other statistics in the same form."""
        other = copy.copy(self)
        other.account = ""
        other._fit(np.array(values, float))
        return other

    def statistics(self, returned: Any, rows: tuple[int, ...] = (), xp: Any = np) -> Any:
        """From what the simulator returned: for one particle, or for `rows` of them."""
        if self.summaries is None:
            values = self._flatten("simulate", returned, rows, xp)
        elif rows:
            return xp.stack([self.statistics(data, (), xp) for data in _each_row(returned, rows[0])])
        else:
            try:
                summary = self.summaries.of(returned) if xp is np else self._traced_summary(returned)
            except Misfit as misfit:
                raise WrongShape(f"simulate returned {misfit}") from None
            values = self._flatten("summarize", summary, (), xp)
        return values[..., self.kept] if len(self.gaps) else values

    def slopes(self, returned: Any, parameters: tuple[str, ...], rows: tuple[int, ...]) -> Array:
        """From a `jacobian`'s `(Dy, Dθ)`, gaps included; or from the statistics' form with one more axis."""
        labels = list(self.all_names) if self.all_names else None, list(parameters)
        like: Tree = Grid(np.broadcast_to(0.0, (self.size, len(parameters))), labels)
        try:
            tree = as_tree(returned)
            if isinstance(tree, dict) or len(tree.squeezed(len(rows)).shape) > len(rows) + 2:
                like = _with_axis(self.tree, list(parameters))
            values = flat(align(tree, like, rows), rows).reshape(*rows, self.size, len(parameters))
        except (TypeError, ValueError) as error:
            found = error if isinstance(error, Misfit) else f"{reprlib.repr(returned)}; it must return numbers."
            raise WrongShape(f"jacobian returned {found}") from None
        return values[..., self.kept, :]

    def _fit(self, values: Array) -> None:
        self.kept, self.gaps = np.flatnonzero(~np.isnan(values)), np.flatnonzero(np.isnan(values))
        # A statistic of raw data without gaps is NaN through a fault, which must not be skipped.
        skips = self.skips and (self.summaries is None or len(self.summaries.gaps) > 0)
        for entry in np.flatnonzero(np.isinf(values) if skips else ~np.isfinite(values)).tolist():
            cure = f" {SKIP_THEM}" * bool(np.isnan(values[entry]) and self.summaries is None)
            label = self.all_names[entry] if self.all_names else entry
            raise InputError(
                f"{self._called}[{label!r}] is {values[entry]}; every entry must be a finite number.{cure}"
            )
        if not len(self.kept):
            cure = "Use functions that pass over NaN, such as np.nanmean." if self.summaries else "Check the data."
            raise InputError(f"Every entry of {self._called} is missing, so there is nothing to fit. {cure}")
        self.values = values[self.kept]
        self.names = self.all_names and tuple(self.all_names[entry] for entry in self.kept)

    def _flatten(self, function: str, returned: Any, rows: tuple[int, ...], xp: Any) -> Any:
        shape = (*rows, self.size)
        try:
            if self._is_line and type(returned) in (np.ndarray, list) and xp is np:  # By far the commonest.
                values = np.asarray(returned)
                if values.shape == shape and values.dtype is DOUBLE:
                    return values
            if returned is None:
                raise TypeError
            return flat(align(as_tree(returned, xp), self.tree, rows, xp), rows, xp)
        except Misfit as misfit:
            raise WrongShape(f"{function} returned {misfit}") from None
        except (TypeError, ValueError):
            raise WrongShape(
                f"{function} returned {reprlib.repr(returned)}; it must return numbers of shape {shape}, "
                "or in the form of the observed statistics."
            ) from None

    def _traced_summary(self, returned: Any) -> Any:
        assert self.summaries and self.summarize
        if len(self.summaries.gaps):
            raise WrongShape('raw data have gaps, which jacobian="jax" cannot follow. Leave out jacobian.')
        return self.summarize(returned)


def read_numbers(keyword: str, given: Any) -> tuple[Tree, Array]:
    """A keyword's numbers, with their form and flat."""
    count = given.size if isinstance(given, np.ndarray) else operator.length_hint(given)
    try:
        if count <= MAX_STATISTICS and (count := size(tree := as_tree(given))) <= MAX_STATISTICS:
            if any(grid.values.dtype.kind == "c" for grid in grids(tree)):
                raise TypeError("split complex ones into their two parts")
            values = flat(tree).copy() if count else np.zeros(0)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(
            f"{keyword} must be real numbers: {error}. Give an array, a dict of arrays, or a pandas or xarray object; "
            "data of any other kind need summarize."
        ) from None
    if count > MAX_STATISTICS:
        raise InputError(f"{keyword} has {count:,} values; the limit is {MAX_STATISTICS:,}. Summarise them.")
    if not count:
        raise InputError(f"{keyword} is empty. Give at least one number.")
    return tree, values


def _entries(data: Any) -> frozenset[str]:
    """The names that a dict from the simulator is matched to."""
    if is_series(data) or is_data_array(data):
        data = as_tree(data)
    if isinstance(data, Grid):
        return frozenset(label for labels in data.labels if labels and is_text(labels) for label in labels)
    return frozenset(map(str, fields(data) or ()))


def _with_axis(tree: Tree, labels: list[str]) -> Tree:
    if isinstance(tree, dict):
        return {name: _with_axis(part, labels) for name, part in tree.items()}
    return Grid(np.broadcast_to(0.0, (*tree.shape, len(labels))), (*tree.labels, labels))


def _each_row(returned: Any, count: int) -> list[Any]:
    """The raw data of each particle of a vectorized call."""
    if isinstance(returned, dict):
        columns = [_each_row(part, count) for part in returned.values()]
        return [dict(zip(returned, row, strict=True)) for row in zip(*columns, strict=True)]
    if not hasattr(returned, "__len__") or len(returned) != count:
        raise WrongShape(
            f"simulate returned {reprlib.repr(returned)} for {count} particles, although vectorized=True. "
            "Return one set of raw data for each, along the first axis."
        )
    rows = returned.iloc if hasattr(returned, "iloc") else returned
    return [rows[row] for row in range(count)]
