"""Finding the draw that each statistic is computed from. It is only a guess until it has been proved.

With every draw pinned, a statistic moves only with the draws that enter its arithmetic. The draws of one line of the
simulator are moved by the bits of their numbers, so n of them are told apart in log n simulations.
"""

import numpy as np

from omc_mpi.methods.exact.pinning.match import Match
from omc_mpi.methods.exact.pinning.probing import AGREEING, SAME, Prober
from omc_mpi.numerics.arrays import Array

POINTS = 2  # A statistic that does not move at the first may do so at the second.
MOST_SITES = 64
STEP = 1e-2  # In spreads of a draw: too short to flip many switches.


def decode(prober: Prober, match: Match) -> None:
    for point in prober.points[:POINTS]:
        base = prober.base[point]
        steps = np.where(
            base.discrete, 1.0, np.maximum(STEP * base.spread, SAME * np.abs(base.value) * (base.spread > 0))
        )
        steps *= np.where((base.value + steps > base.high) & (base.value - steps >= base.low), -1, 1)
        # A continuous draw can make up for a count, but not the other way round. Noise is usually added last.
        sites = sorted(set(base.site) - {0}, key=lambda site: (base.discrete[base.site == site].any(), -site))
        for site in sites[:MOST_SITES]:
            draws = np.setdiff1d(np.flatnonzero((base.site == site) & (steps != 0)), match.draw)
            if len(draws) and (match.draw < 0).any():
                _decode_site(prober, match, point, draws, steps)
    _fill_gaps(prober, match)

    own = np.flatnonzero(match.draw >= 0)
    values = prober.base.value[:, match.draw[own]]
    same = np.abs(prober.base.statistics[:, own] - values) <= SAME * np.abs(values)
    # A statistic that is sometimes clipped may still be its draw wherever that matters.
    clipped = same.any(axis=0) & (np.abs(match.slope[own] - 1) < AGREEING) & values.all(axis=0)
    itself = own[same.all(axis=0) | clipped]
    match.root[itself], match.slope[itself], match.fixed[itself] = prober.observed[itself], 1.0, True


def _decode_site(prober: Prober, match: Match, point: int, draws: Array, steps: Array) -> None:
    base = prober.base[point]

    def changes(moved: Array) -> Array:
        values = np.tile(base.value, (len(moved), 1))
        values[:, draws] += moved * steps[draws]
        return prober.simulate(np.full(len(moved), point), np.arange(len(steps)), values).statistics - base.statistics

    whole = changes(np.ones((1, len(draws)), bool))[0]
    if not (own := (np.abs(whole) > 0) & (match.draw < 0)).any():
        return
    powers = 2 ** np.arange((len(draws) - 1).bit_length())[:, None]
    shares = changes(np.arange(len(draws)) & powers > 0) / whole
    number = (np.nan_to_num(shares).round().clip(0, 1) * powers).sum(axis=0).astype(int)
    # A statistic of one draw moves wholly or not at all, and no two statistics may share a draw.
    own &= (np.minimum(np.abs(shares), np.abs(shares - 1)) < SAME).all(axis=0) & (number < len(draws))
    own &= np.bincount(number[own], minlength=number.max() + 1)[number] == 1
    match.draw[own] = draw = draws[number[own]]
    match.root[own], match.slope[own] = base.value[draw], whole[own] / steps[draw]
    match.step[own], match.discrete[own] = np.abs(steps[draw]), base.discrete[draw]


def _fill_gaps(prober: Prober, match: Match) -> None:
    """A statistic that was on a floor at those points showed no draw. If all others are in order, so is it."""
    known, base = np.flatnonzero(match.draw >= 0), prober.base
    if len(known) > 1 and not np.ptp(match.draw[known] - known):
        guess = np.arange(len(match)) + match.draw[known[0]] - known[0]
        alike = (base.spread > 0).all(axis=0) & (base.site[0] == base.site[0, match.draw[known[0]]])
        gaps = np.flatnonzero((match.draw < 0) & np.isin(guess, np.flatnonzero(alike)))
        match[gaps] = match[known[[0]]]
        match.draw[gaps] = guess[gaps]
