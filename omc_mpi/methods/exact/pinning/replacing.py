"""Counts that equal the data whatever their draws, as when a failed plate reads 0.

Such a count says nothing of its draw, whose probability must therefore not count.
"""

from dataclasses import replace

import numpy as np

from omc_mpi.methods.exact.pinning.replaying import OnBranch, Replayer, next_to, with_draws
from omc_mpi.numerics.arrays import Array
from omc_mpi.simulation.tracing.trace import Mode


def replaced_counts(own: OnBranch, replayer: Replayer, *, asked: Array) -> Array:
    """`(points, pins)`. It takes a simulation for each of the points that are `asked` about."""
    pins = own.pins
    replaced = np.zeros(own.roots.found.shape, bool)
    if pins.replaceable.any() and asked.any():
        values = own.roots.value[asked]
        moved_values = np.where(pins.replaceable, next_to(pins, values), values)
        moved = replayer.pinned(own.points[asked], own.draws[asked], moved_values)
        replaced[asked] = pins.replaceable & pins.agree_each(moved.statistics)
    return replaced & own.roots.found


def with_counts_free(own: OnBranch, replayer: Replayer, replaced: Array) -> OnBranch:
    """Simulated again, since later draws may depend on those that were `replaced`."""
    again = replaced.any(axis=1)
    if not again.any():
        return own
    pins = own.pins
    roots = own.roots
    controls = replayer.controls[own.points[again]]
    draws = own.draws[again]
    numbers = np.where(replaced[again], np.take_along_axis(controls.number, draws, axis=1), roots.value[again])
    controls = with_draws(controls, draws, numbers, np.where(replaced[again], Mode.SCORE, Mode.PINNED))
    traces = roots.traces.map(np.copy)
    traces[again] = replayer.under(own.points[again], controls)
    found = roots.found.copy()
    found[again] &= pins.agree_each(traces.statistics[again])
    return replace(own, roots=replace(roots, found=found, traces=traces))
