"""`Model(derived=f)`: testing the user's function before a run, and calling it at the points of a posterior."""

import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing, quoted
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.settings import MAX_DERIVED_ENTRIES

TRIAL_DRAWS = 64
ROWS_AT_ONCE = 1024
MOST_AXES = 8
ROUNDING = 1e-4
"""Relative. Single precision may round a row differently in another batch."""
KEEP_THE_FORM = "Return the same names and shapes at every θ, with NaN for what is undefined."
TAKE_ROWS = (
    "With vectorized=True it takes many θ at once, as the simulator does, and returns a row for each: "
    "write theta[:, 0] for theta[0], and sum along axis=1."
)

Quantities = dict[str, Array]
Shapes = dict[str, tuple[int, ...]]


class Malformed(InputError):
    """The function returned, but not what it should."""


class Call(NamedTuple):
    """At some rows of θ. It has the quantities, with a row for each of those, or else an error."""

    rows: slice
    quantities: Quantities
    error: BaseException | None = None


@dataclass(frozen=True)
class Derived:
    """A model's function, with the shapes that it was seen to give for one θ."""

    model: Model
    shapes: Shapes

    @staticmethod
    def tested(model: Model, particles: int) -> "Derived | None":
        """Tries the function at draws from the prior, and refuses one that could not serve. `None` if there is none."""
        if model.derived is None:
            return None
        prior = model.prior
        theta = prior.rounded(prior.draw(Stream(0, "derived").uniform(np.arange(TRIAL_DRAWS), prior.dim)))
        working = _working_calls(model, theta)
        shapes = _shapes(working[0].quantities)
        for call in working:
            _require_shapes(call.quantities, shapes)
        _require_room(shapes, particles)
        _require_own_names(shapes, model)
        if model.vectorized:
            _require_separate_rows(model, theta, working[0])
        return Derived(model, shapes)

    def at(self, theta: Array) -> tuple[Quantities, dict[int, str]]:
        """The quantities, with a row for each θ; and by row, why a call failed. Such a row is NaN."""
        quantities = {name: np.full((len(theta), *shape), np.nan) for name, shape in self.shapes.items()}
        errors = {}
        for call in _calls(self.model, theta, lambda found: _require_shapes(found, self.shapes)):
            for name, values in call.quantities.items():
                quantities[name][call.rows] = values
            if call.error:
                errors[call.rows.start] = _described(call.error)
        return quantities, errors


def entry_names(name: str, shape: tuple[int, ...]) -> list[str]:
    """`effect[3]`, or `rate[1,2]` of a matrix, in the order of the flattened array."""
    if not shape:
        return [name]
    return [f"{name}[{','.join(map(str, place))}]" for place in np.ndindex(shape)]


def _calls(model: Model, theta: Array, check: Callable[[Quantities], None] = lambda found: None) -> Iterator[Call]:
    """Those that cover θ. A batch that fails is taken row by row, so that one bad θ spoils no other."""

    def attempt(first: int, count: int) -> Call:
        rows = slice(first, first + count)
        try:
            quantities = _evaluate(model, theta[rows])
            check(quantities)
        except (Exception, SystemExit) as error:
            return Call(rows, {}, error)
        return Call(rows, quantities)

    step = ROWS_AT_ONCE if model.vectorized else 1
    for first in range(0, len(theta), step):
        count = min(step, len(theta) - first)
        call = attempt(first, count)
        if call.error and count > 1:
            yield from (attempt(row, count=1) for row in range(first, first + count))
        else:
            yield call


def _evaluate(model: Model, theta: Array) -> Quantities:
    """One call. θ has one row unless the model is vectorized."""
    assert model.derived is not None
    given = theta.copy() if model.vectorized else theta[0].copy()
    with np.errstate(all="ignore"):
        returned = model.derived(model.prior.argument(given))
    if not isinstance(returned, Mapping):
        raise Malformed(
            f"derived returned {type(returned).__name__}, not a dict. Name each quantity, as in "
            '{"half_life": np.log(2) / rate}.'
        )
    quantities = {_checked_name(name): _numbers(name, value) for name, value in returned.items()}
    if not model.vectorized:
        return {name: values[None] for name, values in quantities.items()}
    for name, values in quantities.items():
        if values.shape[:1] != (len(theta),):
            raise Malformed(f"derived gave {quoted(name)} the shape {values.shape} for {len(theta)} θ. {TAKE_ROWS}")
    return quantities


def _checked_name(name: Any) -> str:
    """Like a parameter's, it may be one that netCDF takes only as a label."""
    if not (isinstance(name, str) and name.strip()):
        raise Malformed(f"derived returned the name {name!r:.60}. Name each quantity with text.")
    if not name.isprintable() and any(char == "\0" or "\ud800" <= char <= "\udfff" for char in name):
        raise Malformed(f"derived returned the name {quoted(name)}, which a netCDF file cannot hold. Rename it.")
    return str(name)


def _numbers(name: str, value: Any) -> Array:
    try:
        numbers = np.asarray(value)
    except (ValueError, TypeError):
        numbers = np.array(None)
    if numbers.dtype.kind not in "biuf" or numbers.size == 0 or numbers.ndim > MOST_AXES:
        raise Malformed(
            f"derived gave {quoted(name)} the value {value!r:.60}. Give a real number or an array of them, of up to "
            f"{MOST_AXES} dimensions, with NaN for what is undefined."
        )
    if np.ma.is_masked(value):
        return np.where(np.ma.getmaskarray(value), np.nan, numbers)
    return numbers.astype(float)


def _shapes(quantities: Quantities) -> Shapes:
    return {name: values.shape[1:] for name, values in quantities.items()}


def _described(error: BaseException) -> str:
    text = str(error) if isinstance(error, Malformed) else f"{type(error).__name__}: {error}"
    return repr(text[:300])[1:-1].rstrip(".") if not text.isprintable() else text[:300].rstrip(".")


def _working_calls(model: Model, theta: Array) -> list[Call]:
    """The function may raise at some θ, which the posterior may never reach. It may not return nonsense at any."""
    calls = list(_calls(model, theta))
    for call in calls:
        if isinstance(call.error, Malformed):
            raise InputError(str(call.error))
    working = [call for call in calls if call.error is None]
    if working:
        return working
    error = calls[0].error
    assert error is not None
    form = "a dict by name" if isinstance(model.prior.argument(theta[0]), dict) else "an array, unless named=True"
    rows = f" {TAKE_ROWS}" if model.vectorized else ""
    raise InputError(
        f"derived failed at all {len(theta)} draws from the prior. At θ = {theta[0].tolist()}: {_described(error)}. "
        f"Its one argument is the parameters, as {form}. Where a quantity is undefined, return NaN.{rows}"
    ) from error


def _require_shapes(quantities: Quantities, shapes: Shapes) -> None:
    found = _shapes(quantities)
    if found == shapes:
        return
    odd = sorted(found.keys() ^ shapes.keys())
    if odd:
        raise Malformed(f"derived returns {listing(odd)} at some θ only. {KEEP_THE_FORM}")
    name = next(name for name in shapes if found[name] != shapes[name])
    raise Malformed(
        f"derived gave {quoted(name)} the shape {shapes[name]} at one θ and {found[name]} at another. {KEEP_THE_FORM}"
    )


def _require_room(shapes: Shapes, particles: int) -> None:
    size = sum(map(math.prod, shapes.values()))
    if size * particles > MAX_DERIVED_ENTRIES:
        raise InputError(
            f"{size:,} derived values × {particles:,} particles is past the limit of {MAX_DERIVED_ENTRIES:,} numbers. "
            "Have derived return fewer."
        )


def _require_own_names(shapes: Shapes, model: Model) -> None:
    """Neither a quantity nor an entry of one may be called like anything else in the table or the file."""
    parameters = model.prior.labels
    uses = Counter(
        label for name, shape in shapes.items() for label in dict.fromkeys([name, *entry_names(name, shape)])
    )
    for label, count in uses.items():
        if label in parameters:
            raise InputError(f"derived returns {quoted(label)}, which is the name of a parameter. Rename it.")
        if label in model.keep:
            raise InputError(f"derived returns {quoted(label)}, which keep names too. Rename one.")
        if count > 1:
            raise InputError(f"derived returns {quoted(label)} twice, once as an entry of an array. Rename one.")


def _require_separate_rows(model: Model, theta: Array, call: Call) -> None:
    """A function that was written for one θ can return the right shape by chance, or mix the rows."""
    alone = next(_calls(model, theta[call.rows][:2]))
    if isinstance(alone.error, Malformed):
        raise InputError(str(alone.error))
    for name in alone.quantities.keys() & call.quantities.keys():
        few = alone.quantities[name]
        among_many = call.quantities[name][: len(few)]
        slack = ROUNDING * np.abs(among_many[np.isfinite(among_many)]).max(initial=0)
        if few.shape != among_many.shape or not np.allclose(few, among_many, atol=slack, equal_nan=True):
            raise InputError(
                f"The derived {quoted(name)} of one θ changes with the other rows, or is random. {TAKE_ROWS}"
            )
