"""Tables of arrays with typed columns."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, Self

import numpy as np

from omc_mpi.numerics.arrays import Array, Fields

ABSENT: Any = None
"""The default of a column that only some stages fill."""


class Rows:
    """The base of dataclasses whose fields are arrays with the same first axis."""

    @classmethod
    def of(cls, *sources: "Rows | Fields", **columns: Array) -> Self:
        """From those columns of the sources that this type has. Later ones win."""
        merged: Fields = {}
        for source in (*sources, columns):
            merged |= source.columns() if isinstance(source, Rows) else source
        return cls(**{field.name: merged[field.name] for field in dataclasses.fields(cls) if field.name in merged})  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        tables = [part.columns() for part in parts]
        return cls(**{name: np.concatenate([table[name] for table in tables]) for name in tables[0]})

    @classmethod
    def from_records(cls, records: Array) -> Self:
        return cls.of({name: records[name] for name in records.dtype.names or ()})

    def to_records(self) -> Array:
        """One NumPy array, with a field for each column."""
        columns = self.columns()
        fields = [(name, values.dtype, values.shape[1:]) for name, values in columns.items()]
        records = np.zeros(len(self), np.dtype(fields, align=True))
        for name, values in columns.items():
            records[name] = values
        return records

    def columns(self) -> Fields:
        return {name: values for name, values in vars(self).items() if values is not None}

    def map(self, change: Callable[[Array], Array]) -> Self:
        return type(self)(**{name: change(values) for name, values in self.columns().items()})

    def __len__(self) -> int:
        return len(next(iter(self.columns().values())))

    def __getitem__(self, rows: Any) -> Self:
        return self.map(lambda values: values[rows])

    def __setitem__(self, rows: Any, other: "Rows") -> None:
        for name, values in other.columns().items():
            getattr(self, name)[rows] = values

    def __add__(self, other: Self) -> Self:
        return self.join([self, other])
