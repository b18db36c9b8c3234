"""Where each number of a step's reading belongs: among the data, among the kept values, or nowhere."""

import math
from dataclasses import dataclass

import numpy as np

from omc_mpi.model import kept
from omc_mpi.model.model import Model
from omc_mpi.model.steps import Reading
from omc_mpi.numerics.arrays import Array


@dataclass(frozen=True)
class ReadingForm:
    """A reading is flattened to a row. Its observed columns are its entries. A path has a row for each time."""

    names: tuple[str, ...] | None
    width: int
    entries: Array  # The columns that are observed.
    positions: Array  # (times, entries): the place of each among the statistics, gaps included.
    kept: Array  # For each kept value, its place in a flattened path.

    @staticmethod
    def of(model: Model, example: Reading, *, times: int) -> "ReadingForm":
        """A path whose values are their own places goes the way of a simulation's output, and shows where each ends."""
        parts = example if isinstance(example, dict) else {"": example}
        widths = [math.prod(part.shape) for part in parts.values()]
        width = sum(widths)
        places = np.arange(times * width, dtype=float).reshape(times, width)
        pieces = np.split(places, np.cumsum(widths)[:-1], axis=1)
        named = {name: piece.reshape(times, *parts[name].shape) for name, piece in zip(parts, pieces, strict=True)}
        output = named if isinstance(example, dict) else named[""]

        gapless = model._observation.with_values(np.zeros(model._observation.size))
        observed = gapless.statistics(kept.without(output, model._unobserved, gapless)).astype(int)
        order = np.argsort(observed).reshape(times, -1)
        kept_places = model._kept.packed(output)[:-1].astype(int) if model._kept.shapes else np.zeros(0, int)
        names = tuple(parts) if isinstance(example, dict) else None
        return ReadingForm(names, width, entries=observed[order[0]], positions=order, kept=kept_places)

    def rows(self, reading: Reading, *, count: int) -> Array:
        """From a reading of so many copies."""
        if not isinstance(reading, dict):
            return reading.reshape(count, self.width)
        columns = [reading[name].reshape(count, -1) for name in self.names or ()]
        return np.concatenate(columns, axis=1).reshape(count, self.width)

    def statistics(self, path: Array) -> Array:
        """Gaps included."""
        values = np.empty(self.positions.size)
        values[self.positions] = path[:, self.entries]
        return values


def with_gaps(model: Model) -> Array:
    """The observed statistics, and NaN where one is missing."""
    values = np.full(model._observation.size, np.nan)
    values[model._observation.kept] = model.observed
    return values
