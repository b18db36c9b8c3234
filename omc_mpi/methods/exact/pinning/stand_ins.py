"""Readings that come from either of two draws, as in `np.where(glitch, rng.uniform(0, 20, n), y)`.

The second draw is found by matching again, under latent draws that an audit has seen to replace the readings. A
likelihood then pins whichever draw each reading follows, and leaves the other free.
"""

import numpy as np

from omc_mpi.inference.stages import Driver
from omc_mpi.methods.exact.pinning.matching import match
from omc_mpi.methods.exact.pinning.probing import Probes
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import Readings, pinned_kinds
from omc_mpi.numerics.arrays import Array

MOST_MATCHINGS = 3  # No one setting of the switches need replace all the readings.


def find_stand_ins(
    driver: Driver, name: str, program: Program, *, varied: Probes, audited: Probes, replaced: Array
) -> Program | None:
    """`None` unless each reading that was `replaced` at some of the `audited` probes gets one. That is `(n, Dy)`.

    The probes for matching take all but their latent draws from the `varied` ones.
    """
    readings = program.readings
    if len(program.branches) > 1 or readings.in_order or program.needs_solving:
        return None
    latent = varied.scores.shape[1] - len(program.layout) + program.unpinned_columns()
    for number in range(1, MOST_MATCHINGS + 1):
        probes = varied.map(np.copy)
        probes.scores[:, latent] = audited.scores[replaced.sum(axis=1).argmax(), latent]
        others = match(driver, f"{name}-stand-ins{number}", program.layout, probes, unmasks=False)
        found = replaced.any(axis=0) & _can_stand_in(others, readings)
        if not found.any():
            break
        readings = readings.map(np.copy)
        readings[found] = _with_stand_ins(readings[found], others[found])
        replaced = replaced & ~found
        if not replaced.any():
            return program.with_readings([readings])
    return None


def _can_stand_in(others: Readings, readings: Readings) -> Array:
    """A density cannot be weighed against a probability. Counts are told apart only at roots that are fixed."""
    alike = np.where(readings.discrete, others.discrete & others.fixed & readings.fixed, ~others.discrete)
    return others.pinned & alike & ~np.isin(others.draw, readings.all_draws)


def _with_stand_ins(pins: Readings, others: Readings) -> Readings:
    """Both draws share one kind of search, which assumes only what holds of both."""
    both = pins.map(np.copy)
    fixed = pins.fixed & others.fixed
    both.kind = pinned_kinds(fixed=fixed, discrete=pins.discrete, logged=pins.logged & others.logged)
    both.coarse |= others.coarse
    both.by_logit &= others.by_logit
    both.slope = pins.slope * pins.gap_unit / both.gap_unit
    both.stand_in = others.draw
    both.stand_in_root = others.root
    both.stand_in_slope = others.slope * others.gap_unit / both.gap_unit
    return both
