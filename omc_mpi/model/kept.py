"""`Model(keep=[...])`: the entries of the simulator's output that are no data, and how they travel as one flat row."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing, quoted
from omc_mpi.model.data.observation import Observation
from omc_mpi.model.data.trees import Grid, as_tree
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_DERIVED_ENTRIES

KEEP_THE_SHAPE = "Return it with one shape in every simulation, and fill it up with NaN where there is less to say."


@dataclass(frozen=True)
class KeptForm:
    """A row has the values of each name in turn, and then its fault: the number of a name that did not fit, or 0.

    Such a name is NaN. It is no failure of the simulation, since `keep` must not change the posterior of θ.
    """

    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)

    @staticmethod
    def of(examples: Mapping[str, Array]) -> "KeptForm":
        """From values with a row for each simulation."""
        return KeptForm({name: values.shape[1:] for name, values in examples.items()})

    @property
    def size(self) -> int:
        return sum(map(math.prod, self.shapes.values()))

    @property
    def width(self) -> int:
        return self.size + 1 if self.shapes else 0

    def packed(self, returned: Any, rows: tuple[int, ...] = (), xp: Any = np) -> Any:
        """From what the simulator returned: for one particle, or for `rows` of them."""
        pieces = []
        fault = 0
        for number, (name, shape) in enumerate(self.shapes.items(), start=1):
            values = numbers_under(name, returned, xp)
            if values is None or values.shape != (*rows, *shape):
                values = xp.full((*rows, *shape), np.nan)
                fault = number
            pieces.append(values.reshape(*rows, -1))
        return xp.concatenate([*pieces, xp.full((*rows, 1), float(fault))], axis=-1)

    def unpacked(self, packed: Array) -> dict[str, Array]:
        values = {}
        first = 0
        for name, shape in self.shapes.items():
            end = first + math.prod(shape)
            values[name] = packed[:, first:end].reshape(len(packed), *shape)
            first = end
        return values

    def require_steady(self, packed: Array) -> None:
        """Of the first simulations of a run, while little is lost by a refusal."""
        fault = int(np.nan_to_num(packed[:, self.size :]).max(initial=0))
        if fault:
            name, shape = list(self.shapes.items())[fault - 1]
            raise InputError(
                f"keep names {quoted(name)}, which has the shape {shape} in some simulations, but is missing or has "
                f"another in others. {KEEP_THE_SHAPE} Then start afresh with --overwrite."
            )

    def require_room(self, particles: int) -> None:
        if self.size * particles > MAX_DERIVED_ENTRIES:
            raise InputError(
                f"{self.size:,} kept values × {particles:,} particles is past the limit of {MAX_DERIVED_ENTRIES:,} "
                "numbers. Keep fewer, or lower --particles."
            )


def numbers_under(name: str, returned: Any, xp: Any = np) -> Any:
    """One entry of the simulator's output, as floats of its own. `None` if there is none, or it is no real array."""
    if not isinstance(returned, Mapping) or name not in returned:
        return None
    try:
        tree = as_tree(returned[name], xp)
    except (TypeError, ValueError):
        return None
    return tree.values.astype(float) if isinstance(tree, Grid) and tree.values.dtype.kind in "biuf" else None


def without(returned: Any, names: frozenset[str], observation: Observation) -> Any:
    """The part of the simulator's output that is compared with the data. Data with no names match a lone entry."""
    if not names or not isinstance(returned, Mapping):
        return returned
    rest = {name: part for name, part in returned.items() if name not in names}
    return next(iter(rest.values())) if len(rest) == 1 and not observation.entries else rest


def checked_names(keep: Any, prior: Prior, observation: Observation) -> tuple[str, ...]:
    names = [keep] if isinstance(keep, str) else keep
    if not (isinstance(names, list | tuple) and all(map(_is_name, names))):
        raise InputError(
            f'keep must be a list of names from the simulator\'s dict, such as ["site"], not {keep!r:.80}.'
        )
    observed = [name for name in names if name in observation.entries]
    if observed:
        raise InputError(
            f"keep names {listing(observed)}, which observed has too. Only what is not observed has a posterior, so "
            "take it out of keep. For new data like the observed, use --predictive."
        )
    parameters = [name for name in names if name in prior.labels]
    if parameters:
        raise InputError(
            f"keep names {listing(parameters)}, which priors has too. Parameters are saved anyway, so take it out of "
            "keep; or, if it is something else, rename it."
        )
    return tuple(dict.fromkeys(map(str, names)))


def _is_name(name: Any) -> bool:
    return isinstance(name, str) and bool(name.strip()) and name.isprintable()
