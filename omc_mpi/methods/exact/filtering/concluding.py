"""From the scouts' evidence on each cell to the way that the filter treats it."""

from dataclasses import replace

import numpy as np

from omc_mpi.methods.exact.filtering.cells import Evidence
from omc_mpi.methods.exact.filtering.pins import Cell, Pins
from omc_mpi.numerics.arrays import Array

LEAST_WITNESSES = 2  # Scouts, each at its own θ, that must agree on a value other than the reading itself.


@np.errstate(invalid="ignore")
def with_cells(pins: Pins, evidence: Evidence) -> Pins:
    """From pins of which only the draws, waves and constants are known."""
    data = pins.series.data
    is_atom = _atoms(pins, evidence)
    is_its_draw = _by_any(evidence.direct) | _taken_for_its_draw(evidence)
    is_known = is_its_draw | (evidence.found.sum(axis=0) >= LEAST_WITNESSES)
    middle = _middle_of_the_bounds(evidence)
    has_draws = np.isin(np.arange(len(pins.wave)), pins.draws.entry)
    kinds = {Cell.MISSING: np.isnan(data), Cell.CHANCE: ~has_draws[None], Cell.POINT: is_its_draw | ~is_atom}
    fixed = replace(
        pins,
        kind=np.select(list(kinds.values()), list(kinds), Cell.RANGE),
        is_atom=is_atom,
        edges=np.where(is_its_draw[..., None], data[..., None], middle[..., :2]),
        log_slope=np.where(is_atom | is_its_draw | ~is_known, 0.0, middle[..., 2]),
        in_logs=evidence.in_logs.sum(axis=0) > 0,
    )
    return fixed.searching(_moving(pins, evidence, is_atom) | ~is_known)


def can_match_by_chance(pins: Pins, evidence: Evidence) -> Array:
    """For each entry."""
    is_all_atoms = _by_any(pins.is_atom) & ~_by_any(_by_any(evidence.smooth))
    return _by_any(_by_any(evidence.tied)) | is_all_atoms


def _by_any(flags: Array) -> Array:
    """Over the scouts, or over the times."""
    return np.asarray(flags.any(axis=0))


def _is_constant(pins: Pins) -> Array:
    return np.asarray((pins.series.data[:, :, None] == pins.constants).any(axis=2))


def _atoms(pins: Pins, evidence: Evidence) -> Array:
    """An entry that has atoms and was never seen to be smooth is all atoms."""
    seen = pins.series.alike(_by_any(evidence.atom)) | _is_constant(pins)
    return seen | (_by_any(seen) & ~_by_any(_by_any(evidence.smooth)))


def _taken_for_its_draw(evidence: Evidence) -> Array:
    """Cells whose reading no probed copy could give, in an entry that was its draw wherever one could."""
    direct = _by_any(evidence.direct)
    found = _by_any(evidence.found)
    is_always_direct = _by_any(direct) & ~_by_any(found & ~direct)
    return _by_any(evidence.probed) & ~found & ~_by_any(evidence.indirect) & is_always_direct


def _moving(pins: Pins, evidence: Evidence, is_atom: Array) -> Array:
    """An atom that moves at one time may well do so wherever the data have it."""
    contradicted = (evidence.least.max(axis=0) > evidence.most.min(axis=0)).any(axis=2)
    moves = contradicted | (is_atom & _by_any(evidence.smooth))
    return moves | pins.series.alike(moves & is_atom) | _is_constant(pins)


def _middle_of_the_bounds(evidence: Evidence) -> Array:
    """An edge beyond which nothing was seen is infinite."""
    least = evidence.least.max(axis=0)
    most = evidence.most.min(axis=0)
    return np.select([np.isinf(least), np.isinf(most)], [least, most], (least + most) / 2)
