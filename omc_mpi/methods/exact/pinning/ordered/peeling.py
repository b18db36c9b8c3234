"""Guessing the order: the last draw moves one reading, the one before it one more, and so on."""

import numpy as np

from omc_mpi.methods.exact.pinning.decoding import MOST_DRAWS_EACH, decoding_steps, likeliest_sites
from omc_mpi.methods.exact.pinning.probing import Prober
from omc_mpi.methods.exact.pinning.readings import READING_ROUNDING, Readings, pinned_kinds
from omc_mpi.numerics.arrays import Array

RUN = 4  # After so many readings in a row, the others are taken to follow. The slopes will test that.


def guess_order(prober: Prober, observed: Array) -> Readings:
    """The readings, with a draw and a turn for each that seems to have them."""
    base = prober.base[0]
    steps = decoding_steps(base)
    peeler = _Peeler(prober, steps)
    pairs: list[tuple[int, int]] = []
    left = np.ones(len(observed), bool)
    sites = likeliest_sites(base)
    # The start of a series may be drawn after its noise, and so has its turn only when the others have had theirs.
    for site in sites * 2:
        draws = np.flatnonzero((base.site == site) & (steps != 0))
        if not 0 < len(draws) <= MOST_DRAWS_EACH * left.sum():
            continue
        pairs += peeler.pairs_of(draws, left)
        left[[statistic for statistic, _ in pairs]] = False

    readings = Readings.unknown(observed)
    statistic, draw = np.array(pairs[::-1], int).reshape(-1, 2).T
    readings.draw[statistic] = draw
    readings.turn[statistic] = np.arange(len(pairs))
    readings.kind[statistic] = pinned_kinds(fixed=False, discrete=base.discrete[draw])
    readings.root[statistic] = base.value[draw]
    return readings


class _Peeler:
    def __init__(self, prober: Prober, steps: Array) -> None:
        self._prober = prober
        self._steps = steps
        self._moved = {b"": np.zeros(prober.base.statistics.shape[1], bool)}  # By the draws, of which none move none.

    def pairs_of(self, draws: Array, left: Array) -> list[tuple[int, int]]:
        """For one site's draws, and those of the statistics that are `left` which they move."""
        rising = self._steps[draws] > 0  # Steps up and down could cancel in a total.
        moved = (self._moved_by(draws[rising]) | self._moved_by(draws[~rising])) & left
        if len(draws) > MOST_DRAWS_EACH * moved.sum():
            return []
        return self._peel(draws[::-1], moved) or self._peel(draws, moved)

    def _moved_by(self, draws: Array) -> Array:
        key = draws.tobytes()
        if key not in self._moved:
            self._moved[key] = self._simulate_move(draws)
        return self._moved[key]

    def _simulate_move(self, draws: Array) -> Array:
        """The statistics, with all other draws held. Unequal steps keep differences of draws from cancelling."""
        base = self._prober.base[0]
        values = base.value.copy()
        values[draws] += self._steps[draws] * np.where(base.discrete[draws], 1.0, np.linspace(1.0, 0.5, len(draws)))
        traces = self._prober.trace(self._prober.points[:1], np.arange(len(values)), values[None])
        change = np.nan_to_num(np.abs(traces.statistics[0] - base.statistics))
        # A convolution by FFT leaves rounding errors on the readings before the draw.
        return change > READING_ROUNDING * np.minimum(change.max(), np.abs(base.statistics))

    def _peel(self, draws: Array, readings: Array) -> list[tuple[int, int]]:
        """Pairs of a statistic and a draw, last first. There are none unless each of these `readings` gets one."""
        left = readings.copy()
        pairs: list[tuple[int, int]] = []
        for done, draw in enumerate(draws, start=1):
            new = np.flatnonzero(self._moved_by(draw[None]) & left)
            if len(new) > 1:
                return []
            pairs += [(statistic, draw) for statistic in new.tolist()]
            left[new] = False
            if not left.any():
                return pairs
            if done == len(pairs) == RUN and len(draws) == readings.sum():
                for guess in (np.flatnonzero(readings), np.flatnonzero(readings)[::-1]):
                    if [statistic for statistic, _ in pairs] == guess[:RUN].tolist():
                        return list(zip(guess, draws, strict=True))
        return []
