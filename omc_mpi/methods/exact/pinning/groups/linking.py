"""Which latent draws each reading depends on, by group testing (Aldridge, Johnson and Scarlett 2019).

A reading that stays as it is while some draws move depends on none of them. Random sets of draws rule out all but a
few for each reading, in a number of simulations that grows with the logarithm of the draws. Those few are then moved
one at a time, together with any others that share no reading with them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import NUMBERS_AT_ONCE, Array
from omc_mpi.numerics.streams import Stream

MOVED_SHARE = 0.25
TESTS_AT_ONCE = 6
MOST_TESTS = 120
MOST_SUSPECTS = 12  # Draws for one reading.
NUDGE = 1e-6  # In scores.

Changes = Callable[[Array], Array]
"""From `(n, draws)` scores, to `(n, Dy)` marks of the readings that differ from those at the base."""


@dataclass(frozen=True)
class Links:
    """Both are `(draws, Dy)`."""

    any_change: sparse.csr_array
    smooth_change: sparse.csr_array  # At a nudge.

    @staticmethod
    def none(draws: int, readings: int) -> "Links":
        empty = sparse.csr_array((draws, readings), dtype=int)
        return Links(empty, empty)

    def with_rows(self, draws: Array, more: "Links") -> "Links":
        """`more` has a row for each of these draws."""
        placing = sparse.eye_array(self.any_change.shape[0], dtype=int, format="csr")[:, draws]
        return Links(self.any_change + placing @ more.any_change, self.smooth_change + placing @ more.smooth_change)


def find_links(changes: Changes, base: Array, stream: Stream, *, readings: int) -> Links | None:
    """`None` if some reading depends on many draws."""
    suspects = _suspects(changes, base, stream, readings)
    if suspects is None:
        return None
    colour = _colours(suspects)
    moved = colour == np.arange(colour.max() + 1)[:, None]
    far = _changes_at_either_end(changes, base, moved)
    near = changes(base + NUDGE * moved)
    draw, reading = suspects.nonzero()

    def confirmed(changed: Array) -> sparse.csr_array:
        kept = changed[colour[draw], reading]
        return sparse.csr_array((np.ones(kept.sum(), int), (draw[kept], reading[kept])), shape=suspects.shape)

    return Links(confirmed(far | near), confirmed(near))


def _changes_at_either_end(changes: Changes, base: Array, moved: Array) -> Array:
    return changes(np.where(moved, -END, base)) | changes(np.where(moved, END, base))


def _suspects(changes: Changes, base: Array, stream: Stream, readings: int) -> sparse.csr_array | None:
    moved = np.zeros((0, len(base)), bool)
    still = np.zeros((0, readings), bool)
    counts = np.full(readings, len(base))
    while counts.max() > MOST_SUSPECTS:
        more = stream.uniform(len(moved) + np.arange(TESTS_AT_ONCE), len(base), draw=1) < MOVED_SHARE
        moved = np.vstack([moved, more])
        still = np.vstack([still, ~_changes_at_either_end(changes, base, more)])
        counts = sum(block.sum(axis=0) for block in _not_ruled_out(moved, still))
        if len(moved) >= MOST_TESTS or _seems_to_need_many(still):
            return None
    return sparse.vstack([sparse.csr_array(block) for block in _not_ruled_out(moved, still)], format="csr")


def _seems_to_need_many(still: Array) -> bool:
    """Some reading has changed so often that it can hardly depend on a few draws; or most of them always have."""
    never_still = ~still.any(axis=0)
    chance = (1 - (1 - MOVED_SHARE) ** (MOST_SUSPECTS / 2)) ** len(still)
    return bool(never_still.mean() > max(2 * chance, 0.01) or (never_still.all() and len(never_still) < MOST_SUSPECTS))


def _not_ruled_out(moved: Array, still: Array) -> list[Array]:
    """Blocks of the rows of a `(draws, Dy)` table."""
    blocks = np.array_split(moved.T, -(-moved.shape[1] * still.shape[1] // NUMBERS_AT_ONCE))
    return [block.astype(np.float32) @ still.astype(np.float32) == 0 for block in blocks]


def _colours(suspects: sparse.csr_array) -> Array:
    """Draws of one colour are suspected of no common reading."""
    taken: list[set[int]] = [set() for _ in range(suspects.shape[1])]
    colours = np.zeros(suspects.shape[0], int)
    for draw, readings in enumerate(np.split(suspects.indices, suspects.indptr[1:-1])):
        others = set().union(*(taken[reading] for reading in readings))
        colours[draw] = min(set(range(len(others) + 1)) - others)
        for reading in readings:
            taken[reading].add(colours[draw])
    return colours
