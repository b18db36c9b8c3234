"""The shapes and coordinates of the observed data, by which a flat row of statistics falls into series again."""

import datetime
import itertools
import json
import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.model.data import names, trees
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array

MOST_UNNAMED = 12  # More statistics without names or coordinates are taken for a series, and fewer for summaries.
UNNAMED = "observed"
POSITION = "position"


@dataclass(frozen=True)
class Dimension:
    name: str
    size: int
    labels: list[Any] | None = None  # Numbers or text.
    dates: bool = False  # Whether the labels are dates, in ISO 8601.

    @property
    def is_categorical(self) -> bool:
        return trees.is_text(self.labels) and not self.dates

    @property
    def title(self) -> str:
        if self.name or self.is_categorical:
            return self.name
        return POSITION if self.labels is None else "date" if self.dates else "index"

    @property
    def coordinates(self) -> Array:
        if self.labels is None:
            return np.arange(self.size)
        return np.array(self.labels, "datetime64[us]" if self.dates else None)

    def entry(self, position: int) -> str:
        label = position if self.labels is None else self.labels[position]
        text = f"{label:g}" if isinstance(label, float) else str(label).removesuffix("T00:00:00")
        return f"{self.name} {text}" if self.name and not self.is_categorical else text


@dataclass(frozen=True)
class Block:
    """One array of the data."""

    name: str
    dimensions: list[Dimension]


class Series(NamedTuple):
    """Statistics that lie along one axis; or a single one."""

    name: str
    statistics: Array
    at: Array
    axis: str = POSITION


@dataclass(frozen=True)
class DataForm:
    blocks: list[Block]
    gaps: list[int]
    times: Dimension | None = None  # Of a `Steps` model.

    @staticmethod
    def of(model: Model) -> "DataForm | None":
        """`None` if the names of the statistics say as much."""
        observation = model._observation
        form = DataForm(list(_blocks("", observation.tree, observation.given)), observation.gaps.tolist())
        if model._steps:
            return form._along(_dimension("time", len(model._steps.times), list(model._steps.times)))
        shapes = [block.dimensions for block in form.blocks]
        has_axes = any(each.name or (each.labels and not each.is_categorical) for shape in shapes for each in shape)
        return form if form.gaps or has_axes or any(len(shape) > 1 for shape in shapes) else None

    def _along(self, times: Dimension) -> "DataForm":
        """The times stand in for a first axis that has no coordinates of its own."""
        blocks = []
        for block in self.blocks:
            is_bare = block.dimensions[:1] == [Dimension("", times.size)]
            blocks.append(Block(block.name, [times, *block.dimensions[1:]]) if is_bare else block)
        return DataForm(blocks, self.gaps, times)

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "DataForm":
        saved = json.loads(text)
        blocks = [Block(each["name"], [Dimension(**axis) for axis in each["dimensions"]]) for each in saved["blocks"]]
        return DataForm(blocks, saved["gaps"], saved["times"] and Dimension(**saved["times"]))

    def series(self) -> Iterator[Series]:
        sizes = [math.prod(each.size for each in block.dimensions) for block in self.blocks]
        fitted = np.ones(sum(sizes), bool)
        fitted[self.gaps] = False
        statistics = np.where(fitted, np.cumsum(fitted) - 1, -1)
        for block, own in zip(self.blocks, np.split(statistics, np.cumsum(sizes)[:-1]), strict=True):
            for series in _series_in(block, own):
                kept = series.statistics >= 0
                if kept.any():
                    yield series._replace(statistics=series.statistics[kept], at=series.at[kept])


def series_of_path(name: str, shape: tuple[int, ...], times: Dimension) -> list[Series]:
    """Of a kept value with the times along its first axis. Its flat entries take the place of statistics."""
    block = Block(name, [times, *(Dimension("", size) for size in shape[1:] if size > 1)])
    return list(_series_in(block, np.arange(math.prod(shape)), along=0))


def series_by_name(labels: tuple[str, ...], *, named: bool) -> list[Series]:
    groups = names.series(labels) if named or len(labels) <= MOST_UNNAMED else {UNNAMED: list(range(len(labels)))}
    return [Series(name, np.array(places), np.arange(len(places))) for name, places in groups.items()]


def _series_in(block: Block, statistics: Array, *, along: int | None = None) -> Iterator[Series]:
    """By default they run along the axis that has numbers or dates; failing that, along the longest."""
    dimensions = list(block.dimensions)
    if not dimensions:
        yield Series(block.name or UNNAMED, statistics, np.zeros(1))
        return
    merits = [(not each.is_categorical, each.labels is not None, each.size) for each in dimensions]
    along = merits.index(max(merits)) if along is None else along
    table = np.moveaxis(statistics.reshape([each.size for each in dimensions]), along, -1)
    axis = dimensions.pop(along)
    at = axis.coordinates
    order = np.arange(axis.size) if axis.is_categorical else np.argsort(at, kind="stable")
    for index in itertools.product(*(range(each.size) for each in dimensions)):
        entries = ", ".join(each.entry(position) for each, position in zip(dimensions, index, strict=True))
        if all(each.name or each.is_categorical for each in dimensions):
            name = ", ".join(filter(None, [block.name, entries])) or UNNAMED
        else:
            parts = [each.entry(position) for each, position in zip(dimensions, index, strict=True)]
            name = f"{block.name or UNNAMED}[{', '.join([*parts[:along], ':', *parts[along:]])}]"
        yield Series(name, table[index][order], at[order], axis.title)


def _blocks(name: str, tree: trees.Tree, given: Any) -> Iterator[Block]:
    if isinstance(tree, dict):
        parts = {str(key): part for key, part in (trees.fields(given) or {}).items()}
        for key, part in tree.items():
            yield from _blocks(f"{name}.{key}" if name else key, part, parts.get(key))
        return
    titles = tree.dims or [""] * len(tree.shape)
    if trees.is_series(given) or trees.is_frame(given):
        titles = [axis.name for axis in given.axes]
    axes = zip(titles, tree.shape, tree.labels, strict=True)
    dimensions = [_dimension(str(title or ""), size, labels) for title, size, labels in axes]
    yield Block(name, [each for each in dimensions if each.size > 1 or each.is_categorical])


def _dimension(name: str, size: int, labels: trees.Labels) -> Dimension:
    if labels is None:
        return Dimension(name, size)
    if all(isinstance(label, Real) and math.isfinite(label) for label in labels):
        return Dimension(name, size, None if labels == list(range(size)) else [float(label) for label in labels])
    if all(isinstance(label, datetime.date) and label == label for label in labels):
        # As the local clock showed them, since NumPy has no time zones.
        return Dimension(name, size, [label.isoformat()[: len("1978-01-22T00:00:00")] for label in labels], dates=True)
    return Dimension(name, size, list(map(str, labels)))
