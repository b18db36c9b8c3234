"""Which latent draws each reading depends on, by group testing (Aldridge, Johnson and Scarlett 2019).

A reading that stays as it is while some draws move depends on none of them. Random sets of draws rule out all but a
few for each reading, in a number of simulations that grows with the logarithm of the draws. Those few are then moved
one at a time, together with any others that share no reading with them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from omc_mpi.methods.exact.pinning.provoking import END
from omc_mpi.numerics.arrays import NUMBERS_AT_ONCE, Array
from omc_mpi.numerics.streams import Stream

MOVED_SHARE = 0.25
TESTS_AT_ONCE = 6
MOST_TESTS = 120
MOST_SUSPECTS = 12  # Draws for one reading.
RARE_SHARE = 0.01
SMOOTHNESS_NUDGE = 1e-6  # In scores.


class Changes(NamedTuple):
    """Both are `(n, Dy)`."""

    changed: Array  # From the base.
    side: Array  # Of the data: -1, 0 or 1.


Respond = Callable[[Array], Changes]
"""To `(n, draws)` scores."""


class Links(NamedTuple):
    """Each is a `(draws, Dy)` table of the bases at which that was seen."""

    any_change: sparse.csr_array
    smooth_change: sparse.csr_array  # At a nudge.
    graded: sparse.csr_array  # It changes at both ends, as it does with noise and seldom with a switch.
    may_give_data: sparse.csr_array  # It equals the data at an end, or steps across them.
    many_states: sparse.csr_array  # Some reading changes at each end of the draw, so that it has more than two states.

    @staticmethod
    def none(draws: int, readings: int) -> "Links":
        return Links(*[sparse.csr_array((draws, readings), dtype=int)] * len(Links._fields))

    def with_rows(self, draws: Array, more: "Links") -> "Links":
        """`more` has a row for each of these draws."""
        placing = sparse.eye_array(self.any_change.shape[0], dtype=int, format="csr")[:, draws]
        return Links(*(own + placing @ other for own, other in zip(self, more, strict=True)))


def find_links(respond: Respond, base: Array, stream: Stream, *, readings: int) -> Links | None:
    """`None` if some reading depends on many draws."""
    suspects = _suspects(respond, base, stream, readings)
    if suspects is None:
        return None
    colour = _colours(suspects)
    moved = colour == np.arange(colour.max() + 1)[:, None]
    low, high = _at_both_ends(respond, base, moved)
    smooth = respond(base + SMOOTHNESS_NUDGE * moved).changed
    changed = low.changed | high.changed | smooth
    crosses = low.side * high.side
    draw, reading = suspects.nonzero()

    def confirmed(marks: Array) -> sparse.csr_array:
        kept = (changed & marks)[colour[draw], reading]
        return sparse.csr_array((np.ones(kept.sum(), int), (draw[kept], reading[kept])), shape=suspects.shape)

    graded = low.changed & high.changed
    may_give_data = (crosses == 0) | ((crosses < 0) & graded & ~smooth)
    at_both_ends = confirmed(low.changed).sum(axis=1) * confirmed(high.changed).sum(axis=1) > 0
    many_states = sparse.csr_array(confirmed(changed).multiply(at_both_ends[:, None]))
    return Links(confirmed(changed), confirmed(smooth), confirmed(graded), confirmed(may_give_data), many_states)


def _at_both_ends(respond: Respond, base: Array, moved: Array) -> tuple[Changes, Changes]:
    return respond(np.where(moved, -END, base)), respond(np.where(moved, END, base))


def _suspects(respond: Respond, base: Array, stream: Stream, readings: int) -> sparse.csr_array | None:
    moved = np.zeros((0, len(base)), bool)
    still = np.zeros((0, readings), bool)
    counts = np.full(readings, len(base))
    while counts.max() > MOST_SUSPECTS:
        more = stream.uniform(len(moved) + np.arange(TESTS_AT_ONCE), len(base), draw=1) < MOVED_SHARE
        moved = np.vstack([moved, more])
        low, high = _at_both_ends(respond, base, more)
        still = np.vstack([still, ~(low.changed | high.changed)])
        counts = np.sum([block.sum(axis=0) for block in _not_ruled_out(moved, still)], axis=0)
        if len(moved) >= MOST_TESTS or _seems_to_need_many(still):
            return None
    return sparse.vstack([sparse.csr_array(block) for block in _not_ruled_out(moved, still)], format="csr")


def _seems_to_need_many(still: Array) -> bool:
    """More readings have changed in every test than would if each had a few draws; or all of a few readings have."""
    never_still = np.count_nonzero(~still.any(axis=0))
    chance = (1 - (1 - MOVED_SHARE) ** (MOST_SUSPECTS / 2)) ** len(still)
    readings = still.shape[1]
    return bool(never_still > max(2 * chance, RARE_SHARE) * readings or never_still == readings < MOST_SUSPECTS)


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
