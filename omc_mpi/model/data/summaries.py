"""`summarize`: one function from raw data to statistics, for the observed data and for every simulation.

Simulated data get the observed data's gaps first. Otherwise a mean of 30 readings would be compared with one of 20.
"""

import warnings
from collections.abc import Callable
from copy import deepcopy
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.aligning import align, flat
from omc_mpi.model.data.names import SKIP_THEM
from omc_mpi.model.data.remaking import complete_rows, in_form_of, remade, with_arrays
from omc_mpi.model.data.trees import Tree, as_tree, entry_names, gaps_in, grids, size, unlabelled

UNREADABLE = (TypeError, ValueError)


class Summaries:
    def __init__(self, summarize: Callable[[Any], Any], observed: Any, skips: bool) -> None:
        self._summarize, self.observed = summarize, with_arrays(observed)
        self._is_sequence = _is_sequence_of_series(self.observed)
        self._form = self._keyed(self.observed)
        self._tree = _tree_or_none(self._form)
        self.size = _count(self._form)
        self.sizes_seen: set[int] = set()
        """Of simulated data, for as long as they have all been alike."""
        masks = [gaps_in(grid.values).ravel() for grid in grids(self._tree or {})]
        self.gaps = np.flatnonzero(np.concatenate([[], *masks]))
        self.drops_gaps = False
        """Whether `summarize` gets the data without their gaps, because it cannot cope with NaN."""
        if len(self.gaps) and not skips:
            names = entry_names(self._tree) if self._tree else None
            where = names[self.gaps[0]] if names else int(self.gaps[0])
            raise InputError(f"observed[{where!r}] is missing. {SKIP_THEM}")
        self.statistics = self._of_observed()

    def of(self, simulated: Any) -> Any:
        if not len(self.gaps):
            simulated = in_form_of(self.observed, simulated)
            if len(self.sizes_seen) < 2:
                self.sizes_seen.add(_count(self._keyed(simulated)))
            return self._summarize(simulated)
        assert self._tree is not None
        data = remade(self._form, _blanked(align(as_tree(self._keyed(simulated)), self._tree), self._tree))
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # "Mean of empty slice"
            return self._call(self._without_gaps(data) if self.drops_gaps else data)

    def _keyed(self, data: Any) -> Any:
        return dict(enumerate(data)) if self._is_sequence else data

    def _call(self, data: Any) -> Any:
        return self._summarize(type(self.observed)(data.values()) if self._is_sequence else data)

    def _without_gaps(self, data: Any) -> Any:
        """A simulation's own NaN is a failure, and must not vanish with the gaps."""
        complete = complete_rows(data)
        if _count(complete) != self._complete_size:
            raise ValueError("the simulated data hold NaN where the observed data have a value")
        return complete

    def _of_observed(self) -> Any:
        """Gaps are first left in place. If that spoils some statistics and dropping them spoils none, they go."""
        given = remade(self._form, self._tree) if len(self.gaps) else self._form
        statistics = self._try(given)
        if len(self.gaps) and not _is_finite(statistics):
            complete = complete_rows(given)
            other, self._complete_size = self._try(complete), _count(complete)
            if _is_finite(other) and (isinstance(statistics, Exception) or _count(other) == _count(statistics)):
                statistics, self.drops_gaps = other, True
        if isinstance(statistics, Exception):
            raise InputError(
                f"summarize failed on the observed data ({type(statistics).__name__}: {statistics}). "
                "It must take one set of raw data, like observed, and return its statistics."
            ) from statistics
        return statistics

    def _try(self, data: Any) -> Any:
        try:
            with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
                return self._call(deepcopy(data))  # It may sort them in place.
        except Exception as error:
            return error


def _blanked(simulated: Any, observed: Tree) -> Tree:
    if isinstance(observed, dict):
        return {name: _blanked(simulated[name], part) for name, part in observed.items()}
    gaps, values = gaps_in(observed.values), simulated.values
    if not gaps.any():
        return simulated
    return unlabelled(np.where(gaps, np.nan, values if values.dtype.kind in "biufc" else values.astype(object)))


def _is_sequence_of_series(data: Any) -> bool:
    """Such as `(times, sizes)`. Each has gaps of its own."""
    return type(data) in (tuple, list) and bool(data) and all(getattr(part, "ndim", 0) for part in data)


def _tree_or_none(data: Any) -> Tree | None:
    """Raw data may be anything at all, such as a graph. Then they have no gaps."""
    try:
        return as_tree(data)
    except UNREADABLE:
        return None


def _count(data: Any) -> int:
    if isinstance(getattr(data, "size", None), int | np.integer):
        return int(data.size)
    return size(tree) if (tree := _tree_or_none(data)) else 0


def _is_finite(statistics: Any) -> bool:
    try:
        return bool(np.isfinite(flat(as_tree(statistics))).all())
    except UNREADABLE:
        return False
