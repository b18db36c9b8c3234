"""The simulations of unfinished tasks, in the order that each task asked for them.

A task is deterministic, so running it again against its journal brings it back to where it stood without
simulating. That is how any method or optimiser can stop between two simulations and go on later, on another
rank, without having to save a state of its own.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from omc_mpi.numerics.arrays import Array


@dataclass(frozen=True)
class Journal:
    """The calls of one function, sorted by task."""

    task: Array
    theta: Array
    values: Array

    @staticmethod
    def join(pieces: Sequence["Journal"]) -> "Journal":
        """One journal from pieces that follow each other in time."""
        task = np.concatenate([piece.task for piece in pieces])
        order = np.argsort(task, kind="stable")
        theta = np.concatenate([piece.theta for piece in pieces])
        return Journal(task[order], theta[order], np.concatenate([piece.values for piece in pieces])[order])

    def __getitem__(self, entries: Array | slice) -> "Journal":
        return Journal(self.task[entries], self.theta[entries], self.values[entries])

    def of(self, tasks: Array) -> "Journal":
        return self[np.isin(self.task, tasks)]

    def lengths(self, tasks: Array) -> Array:
        return np.searchsorted(self.task, tasks, "right") - np.searchsorted(self.task, tasks)


Journals = dict[str, Journal]
"""One journal per function of the model."""


def longest(versions: Sequence[Journals]) -> Journals:
    """For each task, the version of its journal that got furthest."""
    merged = {}
    for name in {name for version in versions for name in version}:
        journals = [version[name] for version in versions if name in version]
        tasks = np.unique(np.concatenate([journal.task for journal in journals]))
        best, length = np.zeros(len(tasks), int), np.zeros(len(tasks), int)
        for number, journal in enumerate(journals):
            lengths = journal.lengths(tasks)
            best[lengths > length] = number
            length = np.maximum(length, lengths)
        merged[name] = Journal.join([each.of(tasks[best == number]) for number, each in enumerate(journals)])
    return merged


def select(journals: Journals, tasks: Array) -> Journals:
    chosen = {name: journal.of(tasks) for name, journal in journals.items()}
    return {name: journal for name, journal in chosen.items() if len(journal.task)}


class Replay:
    """Hands a journal's entries back to a batch of tasks."""

    def __init__(self, journal: Journal, tasks: Array) -> None:
        self._journal = journal
        self._next = np.searchsorted(journal.task, tasks)
        self._end = np.searchsorted(journal.task, tasks, "right")

    def fill(self, rows: Array, theta: Array, values: Array) -> Array:
        """Write the recorded answers into `values`, and return which requests they answer."""
        order = np.argsort(rows, kind="stable")
        turn = np.empty_like(rows)
        turn[order] = np.arange(len(rows)) - np.searchsorted(rows[order], rows[order])
        entry = self._next[rows] + turn
        known = entry < self._end[rows]
        # On another kind of processor a task may take another path; its journal is of no use from there on.
        strayed = rows[known][(self._journal.theta[entry[known]] != theta[known]).any(axis=1)]
        self._end[strayed] = 0
        known &= entry < self._end[rows]
        values[known] = self._journal.values[entry[known]]
        self._next += np.bincount(rows, minlength=len(self._next))
        return known
