"""Array types and row-wise helpers.

A row's result must not depend on the rows beside it, or the number of ranks would show in the last bit.
So code that advances particles avoids `matrix @ matrix` across particles, where BLAS picks its kernel by size.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Fields = dict[str, Array]
"""Particles: one array per field, one row per particle."""
NUMBERS_AT_ONCE = 2**21
"""In the arrays of one step. Larger jobs are cut into chunks."""
LARGEST_SCORE = 8.0
"""Of a standard normal number that stands for a uniform one. Soon after it, Φ rounds to 1."""


def row_dot(left: Array, right: Array) -> Array:
    """The dot product along the last axis."""
    if left.shape[-1] == 1:
        return left[..., 0] * right[..., 0]
    return np.einsum("...i,...i->...", np.ascontiguousarray(left), np.ascontiguousarray(right))


def row_norm(rows: Array) -> Array:
    """The Euclidean norm along the last axis; infinite for a row that holds NaN."""
    norms = np.asarray(np.abs(rows[..., 0]) if rows.shape[-1] == 1 else np.sqrt(row_dot(rows, rows)), float)
    norms[np.isnan(norms)] = np.inf
    return norms


def apply_matrix(matrix: Array, rows: Array) -> Array:
    """`rows @ matrix.T`, with each row rounded the same way in any batch."""
    return np.einsum("ij,nj->ni", np.ascontiguousarray(matrix), np.ascontiguousarray(rows))


def as_slice(rows: Array, count: int) -> Array | slice:
    """Distinct rising rows out of `count`; as a slice if that is all of them, which indexes without copying."""
    return slice(None) if len(rows) == count else rows


def take(fields: Fields, rows: Array | slice) -> Fields:
    return {name: values[rows] for name, values in fields.items()}


def log_normal(z: Array) -> Array:
    """The standard normal log density of each entry."""
    return -0.5 * (z**2 + np.log(2 * np.pi))


def log_sum(terms: Array, factors: Array | None = None) -> Array:
    """log Σ factors · exp(terms) along the last axis; -inf where there are none."""
    if terms.shape[-1] == 1 and factors is None:
        return terms[..., 0]
    top = terms.max(axis=-1, initial=np.finfo(float).min)
    scaled = np.exp(np.ascontiguousarray(terms) - top[..., None])
    with np.errstate(divide="ignore"):
        return top + np.log(scaled.sum(axis=-1) if factors is None else row_dot(scaled, factors))
