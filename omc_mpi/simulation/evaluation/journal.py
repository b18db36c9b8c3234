"""Every simulation that an unfinished task has made.

A task is deterministic, so running it again against its journal brings it back to where it stood without
simulating. That is how any method or optimiser can stop between two simulations and go on later, on another
rank, without having to save a state of its own.

An entry answers only a request for the same θ and u, so a journal cannot mislead other code or another processor.
A task that takes another path adds to its journal, and the entries that it leaves unused still count as spent.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import GOLDEN, mix
from omc_mpi.simulation.calling.function import simulations_in

UNKNOWN_U = 0
"""The `u_hash` of entries from checkpoint format 1, which did not record u."""
HASHED_BYTES = 2**20
"""Records are widened to floats for hashing, and so are taken about so many at a time."""


@dataclass(frozen=True)
class Journal:
    """The calls of one function, sorted by task and then by time."""

    task: Array
    theta: Array
    u_hash: Array
    values: Array

    @staticmethod
    def join(pieces: Sequence["Journal"]) -> "Journal":
        """One journal from pieces that follow each other in time."""
        whole = Journal(*map(np.concatenate, zip(*(vars(piece).values() for piece in pieces), strict=True)))
        return whole[np.argsort(whole.task, kind="stable")]

    def __getitem__(self, entries: Array | slice) -> "Journal":
        return Journal(self.task[entries], self.theta[entries], self.u_hash[entries], self.values[entries])

    def of(self, tasks: Array) -> "Journal":
        if len(tasks) >= len(self.task):
            return self[np.isin(self.task, tasks)]
        tasks = np.unique(tasks)  # Rank 0 asks this for each rank, so it must not go through all the entries.
        first = np.searchsorted(self.task, tasks)
        lengths = self.lengths(tasks)
        if lengths.sum() == len(self.task):
            return self
        return self[np.repeat(first - np.cumsum(lengths) + lengths, lengths) + np.arange(lengths.sum())]

    def lengths(self, tasks: Array) -> Array:
        return np.searchsorted(self.task, tasks, "right") - np.searchsorted(self.task, tasks)

    def costs(self, tasks: Array) -> Array:
        """Like `lengths`, but a call that made many simulations counts for them all."""
        each = simulations_in(self.values, "cost")
        if each is None:
            return self.lengths(tasks)
        so_far = np.concatenate([[0], each.cumsum()])
        return so_far[np.searchsorted(self.task, tasks, "right")] - so_far[np.searchsorted(self.task, tasks)]

    @property
    def cost(self) -> int:
        each = simulations_in(self.values, "cost")
        return len(self.task) if each is None else int(each.sum())


Journals = dict[str, Journal]
"""One journal per function of the model."""


def hash_rows(rows: Array) -> Array:
    """An odd 64-bit number for each row. It takes one pass, since every call pays for it."""
    if rows.dtype.names and len(rows) > 1 and rows.nbytes > HASHED_BYTES:
        return np.concatenate([hash_rows(half) for half in np.array_split(rows, 2)])
    if rows.dtype.names:
        rows = np.column_stack([rows[name] for name in rows.dtype.names])
    halves = np.ascontiguousarray(rows, float).view(np.uint32)
    return np.einsum("ni,i->n", halves, _multipliers(halves.shape[1]), dtype=np.uint64) << np.uint64(1) | np.uint64(1)


def longest(versions: Sequence[Journals]) -> Journals:
    """For each task, the latest version of its journal. Journals only grow, so that is the longest."""
    merged = {}
    for name in {name for version in versions for name in version}:
        journals = [version[name] for version in versions if name in version]
        if len(journals) == 1:
            merged[name] = journals[0]
            continue
        version = np.repeat(np.arange(len(journals)), [len(journal.task) for journal in journals])
        task = np.concatenate([journal.task for journal in journals])
        length = np.concatenate([journal.lengths(journal.task) for journal in journals])
        longest_first = np.lexsort((-length, task))
        tasks, first = np.unique(task[longest_first], return_index=True)
        kept = version == version[longest_first[first]][np.searchsorted(tasks, task)]
        merged[name] = Journal.join(journals)[kept[np.argsort(task, kind="stable")]]
    return merged


def select(journals: Journals, tasks: Array) -> Journals:
    chosen = {name: journal.of(tasks) for name, journal in journals.items()}
    return {name: journal for name, journal in chosen.items() if len(journal.task)}


class Replay:
    """Hands a journal's entries back, each once, and those for the same request in the order that they were made."""

    def __init__(self, journal: Journal, *, trust_unknown_u: bool = False) -> None:
        keys = _keys(journal.task, journal.theta, journal.u_hash)
        self._order = np.argsort(keys, kind="stable")
        self._keys = keys[self._order]
        self._values = journal.values
        self._used = np.zeros(len(keys) + 1, np.int64)
        self._by_theta_alone = trust_unknown_u and bool((journal.u_hash == UNKNOWN_U).any())

    def fill(self, task: Array, theta: Array, u_hash: Array, values: Array) -> Array:
        """Write the recorded answers into `values`, and return which requests they answer."""
        known = np.zeros(len(task), bool)
        for hashes in [np.full_like(u_hash, UNKNOWN_U)] * self._by_theta_alone + [u_hash]:
            todo = np.flatnonzero(~known)
            keys = _keys(task[todo], theta[todo], hashes[todo])
            first = np.searchsorted(self._keys, keys)
            end = np.searchsorted(self._keys, keys, "right")
            order = np.argsort(keys, kind="stable")
            entry = first + self._used[first]
            entry[order] += np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
            found = entry < end
            values[todo[found]] = self._values[self._order[entry[found]]]
            known[todo[found]] = True
            np.add.at(self._used, first[found], 1)
        return known


def _keys(task: Array, theta: Array, u_hash: Array) -> Array:
    keys = mix(mix(task.astype(np.uint64) * GOLDEN + GOLDEN) + u_hash)
    for column in np.ascontiguousarray(theta.T, float).view(np.uint64):
        keys = mix(keys + column)
    return keys


@cache
def _multipliers(count: int) -> Array:
    return mix(np.arange(1, count + 1, dtype=np.uint64) * GOLDEN) | np.uint64(1)
