"""A run keeps the values that it began to keep, whatever `keep` says later. What the posterior lacks, it tells."""

import dataclasses

import numpy as np

from omc_mpi.checkpoint.state import RunState
from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding
from omc_mpi.results.posterior import Posterior
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.progress import Log

KEEPING_METHOD = "exact"
OWN_WARNING = "`keep` names "
"""How it begins, which tells it from the run's warnings in a saved file. A new wording must begin so too."""
ROUNDING = 1e-5
"""Relative to a quantity's largest entry. It allows for single precision."""


def may_keep(method: str) -> bool:
    return method in (KEEPING_METHOD, "auto")


def changed_names(saved: dict[str, Array], today: dict[str, Array], *, by_value: bool) -> list[str]:
    """Those that the stored simulations no longer give as they did."""
    return [
        name
        for name, values in saved.items()
        if name not in today or today[name].shape != values.shape or (by_value and not _same(values, today[name]))
    ]


def require_own_names(job: Job, state: RunState) -> None:
    taken = [name for name in state.kept_shapes if job.derived and name in job.derived.shapes]
    if taken:
        raise InputError(f"derived returns {listing(taken)}, which this run keeps from the simulator. Rename it.")


def tell_of_changes(model: Model, state: RunState, log: Log) -> None:
    """As a run is continued."""
    added = [name for name in model.keep if name not in state.kept_shapes]
    dropped = [name for name in state.kept_shapes if name not in model.keep]
    if added:
        log.always(str(findings.KEEP_HAS_GROWN(names=listing(added))))
    if dropped:
        log.always(str(findings.KEEP_HAS_SHRUNK(names=listing(dropped))))


def with_warning(posterior: Posterior, model: Model, state: RunState) -> Posterior:
    """Of the names that it lacks, in place of any such warning that it has."""
    warnings = [warning for warning in posterior.warnings if not warning.startswith(OWN_WARNING)]
    finding = _lack(posterior, model, state)
    return dataclasses.replace(posterior, warnings=(*warnings, str(finding)) if finding else tuple(warnings))


def same_warning(first: Posterior, second: Posterior) -> bool:
    return not any(warning.startswith(OWN_WARNING) for warning in set(first.warnings) ^ set(second.warnings))


def _lack(posterior: Posterior, model: Model, state: RunState) -> Finding | None:
    lacking = [name for name in model.keep if name not in posterior.extras]
    if not lacking:
        return None
    method = posterior.settings["method"]
    if method != KEEPING_METHOD or not posterior.extras.keys() >= state.kept_shapes.keys():
        return findings.NOT_KEPT(names=listing(lacking), method="solving" if method == KEEPING_METHOD else method)
    return findings.KEPT_TOO_LATE(names=listing(lacking))


def _same(old: Array, new: Array) -> bool:
    slack = ROUNDING * np.abs(old[np.isfinite(old)]).max(initial=0)
    return bool(np.allclose(old, new, rtol=0, atol=slack, equal_nan=True))
