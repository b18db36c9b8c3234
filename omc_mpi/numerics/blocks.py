"""Going through many rows in bounded memory."""

from collections.abc import Iterator

from omc_mpi.numerics.arrays import Array

NUMBERS_PER_BLOCK = 2**19


def blocks(rows: Array, width: int) -> Iterator[Array]:
    """So few at a time that an array with `width` numbers for each is small, however many rows there are."""
    size = max(1, NUMBERS_PER_BLOCK // max(width, 1))
    return (rows[first : first + size] for first in range(0, len(rows), size))
