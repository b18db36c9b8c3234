"""Guessing the draw that each statistic is computed from, by binary group testing.

With every draw pinned, a statistic moves only with the draws that enter its arithmetic. The draws of one line of the
simulator are moved by the bits of their numbers, so n of them are told apart in log n simulations.
"""

import numpy as np

from omc_mpi.methods.exact.pinning.probing import AGREEING_SLOPES, SAME_VALUE, Prober
from omc_mpi.methods.exact.pinning.readings import Readings, pinned_kinds
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Traces

DECODED_POINTS = 2  # A statistic that does not move at the first may do so at the second.
MOST_SITES = 64
DECODING_STEP = 1e-2  # In spreads of a draw: too short to flip many switches.
MOST_DRAWS_EACH = 1.25  # For readings in order. With more, as in a mean, the rest would be too many to propose.
ROUND_BITS = 16  # A number with no more is a round one, such as a floor.


def guess_draws(prober: Prober, observed: Array) -> tuple[Readings, bool]:
    """The readings, with a draw for each that seems to have one of its own; and whether they may be in order."""
    readings = Readings.unknown(observed)
    tangled = np.zeros(len(observed), bool)
    for point in prober.points[:DECODED_POINTS]:
        base = prober.base[point]
        steps = decoding_steps(base)
        for site in likeliest_sites(base):
            movable = np.flatnonzero((base.site == site) & (steps != 0))
            draws = np.setdiff1d(movable, readings.draw)
            if len(draws) and not readings.pinned.all():
                tangled |= _decode_site(prober, readings, point, draws, steps)
    may_be_in_order = bool((tangled & ~readings.pinned).any())
    _fill_gaps(readings, prober.base)
    _fix_those_that_are_their_draw(readings, prober.base)
    _mark_the_coarse(readings, prober.base)
    return readings, may_be_in_order


def decoding_steps(base: Traces) -> Array:
    """A small change of each draw that stays within its support."""
    above_rounding = SAME_VALUE * np.abs(base.value) * (base.spread > 0)
    steps = np.where(base.discrete, 1.0, np.maximum(DECODING_STEP * base.spread, above_rounding))
    downwards = (base.value + steps > base.high) & (base.value - steps >= base.low)
    return np.where(downwards, -steps, steps)


def likeliest_sites(base: Traces) -> list[int]:
    """A continuous draw can make up for a count, and a count for a switch. Noise is usually added last."""

    def rank(site: int) -> tuple[bool, bool, int]:
        own = base.site == site
        return base.discrete[own].any(), are_switches(base, own), -site

    return sorted(set(base.site.tolist()) - {0}, key=rank)[:MOST_SITES]


def are_switches(base: Traces, draws: Array) -> bool:
    """Whether these draws of one trace have at most two values each."""
    return bool((base.discrete & (base.high - base.low <= 1))[draws].all())


def _decode_site(prober: Prober, readings: Readings, point: int, draws: Array, steps: Array) -> Array:
    """Returns the statistics that follow several of these draws, if there is about a draw for each."""
    base = prober.base[point]

    def changes(moved: Array) -> Array:
        return np.vstack([changes_at_once(moved[lap]) for lap in prober.in_laps(len(moved))])

    def changes_at_once(moved: Array) -> Array:
        values = np.tile(base.value, (len(moved), 1))
        values[:, draws] += moved * steps[draws]
        traces = prober.trace(np.full(len(moved), point), np.arange(len(steps)), values)
        return traces.statistics - base.statistics

    whole_change = changes(np.ones((1, len(draws)), bool))[0]
    candidates = (np.abs(whole_change) > 0) & ~readings.pinned
    if not candidates.any():
        return candidates
    moved = np.count_nonzero(candidates)
    bits = 2 ** np.arange((len(draws) - 1).bit_length())[:, None]
    shares = changes(np.arange(len(draws)) & bits > 0) / whole_change
    numbers = (np.nan_to_num(shares).round().clip(0, 1) * bits).sum(axis=0).astype(int)

    # A statistic of one draw moves wholly or not at all, and no two statistics may share a draw.
    clean = (np.minimum(np.abs(shares), np.abs(shares - 1)) < SAME_VALUE).all(axis=0)
    tangled = candidates & ~clean
    candidates &= clean & (numbers < len(draws))
    claims = np.bincount(numbers[candidates], minlength=numbers.max() + 1)
    # But one that is the draw itself has it before the one that is what the draw leaves, as of two shares.
    is_draw = candidates & (base.statistics == base.value[draws[numbers.clip(max=len(draws) - 1)]])
    only_draw = is_draw & (np.bincount(numbers, weights=is_draw)[numbers] == 1)
    found = candidates & ((claims[numbers] == 1) | only_draw)

    draw = draws[numbers[found]]
    readings.draw[found] = draw
    readings.kind[found] = pinned_kinds(fixed=False, discrete=base.discrete[draw])
    readings.root[found] = base.value[draw]
    readings.slope[found] = whole_change[found] / steps[draw]
    readings.step[found] = np.abs(steps[draw])
    return tangled & (len(draw) < len(draws) <= MOST_DRAWS_EACH * moved)


def _fill_gaps(readings: Readings, base: Traces) -> None:
    """A statistic that was on a floor at those points showed no draw. If all others are in order, so is it."""
    known = np.flatnonzero(readings.pinned)
    if len(known) < 2 or np.ptp(readings.draw[known] - known):
        return
    model = readings[known[0]]
    guesses = readings.statistic + model.draw - model.statistic
    alike = (base.spread > 0).all(axis=0) & (base.site[0] == base.site[0, model.draw])
    gaps = ~readings.pinned & np.isin(guesses, np.flatnonzero(alike))
    readings.draw[gaps] = guesses[gaps]
    readings.kind[gaps] = model.kind
    readings.root[gaps] = model.root
    readings.slope[gaps] = model.slope
    readings.step[gaps] = model.step


def _fix_those_that_are_their_draw(readings: Readings, base: Traces) -> None:
    pins = readings[readings.pinned]
    values = base.value[:, pins.draw]
    same = np.abs(base.statistics[:, pins.statistic] - values) <= SAME_VALUE * np.abs(values)
    # A statistic that is sometimes clipped may still be its draw wherever that matters.
    clipped = same.any(axis=0) & (np.abs(pins.slope - 1) < AGREEING_SLOPES) & values.all(axis=0)
    own = pins[same.all(axis=0) | clipped]
    readings.kind[own.statistic] = pinned_kinds(fixed=True, discrete=own.discrete)
    readings.root[own.statistic] = own.observed
    readings.slope[own.statistic] = 1.0


def _mark_the_coarse(readings: Readings, base: Traces) -> None:
    pins = readings[readings.pinned & ~readings.discrete]
    single_draws = _are_single(base.value[:, pins.draw])
    readings.coarse[pins.statistic] = single_draws | _are_single(base.statistics[:, pins.statistic])


def _are_single(values: Array) -> Array:
    """For each column, whether it fits single precision, and not just because its numbers are round."""
    is_round = (values % 1 == 0) | (np.ldexp(np.frexp(values)[0], ROUND_BITS) % 1 == 0)
    return (values.astype(np.float32) == values).all(axis=0) & ~is_round.all(axis=0)
