"""The checks of a job's model, as far as the job simulates at all."""

from dataclasses import replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.runtime.job import Job
from omc_mpi.simulation.checks.preflight import Host, Preflight, preflight
from omc_mpi.simulation.checks.recheck import Difference, Recheck, recheck


def first_checks(job: Job, host: Host | None = None) -> Preflight:
    budget = None if job.makes_table else job.settings.budget
    if budget == 0:
        return _unchecked(job)
    spent = _check_against_the_table(job)
    checks = preflight(job.model, job.settings.seed, budget and budget - spent, host)
    return replace(checks, simulations=checks.simulations + spent)


def later_checks(job: Job, saved: Preflight) -> Recheck:
    """A run that has learnt from a table alone meets its simulator only once it is given a budget."""
    if len(saved.theta):
        return recheck(job.model, saved)
    return Recheck(Difference.NONE, first_checks(job), simulations=0, kept={})


def _unchecked(job: Job) -> Preflight:
    model = job.model
    return Preflight(
        theta=np.zeros((0, model.prior.dim)),
        u=np.zeros((0, model.u_dim or 1)),
        statistics=np.zeros((0, len(model.observed))),
        resolution=np.zeros(model.prior.dim),
        seconds_per_call=0.0,
        simulations=0,
        derivatives=0,
    )


def _check_against_the_table(job: Job) -> int:
    """New simulations must come from the simulator that made the table. Returns what it cost to see that."""
    probes = job.table.probes if job.table else None
    if probes is None or job.trust_simulator:
        return 0
    again = recheck(job.model, probes) if probes.u.shape[1] == (job.model.u_dim or 1) else None
    if again is None or again.difference is Difference.SIMULATOR:
        raise InputError(
            "The model's simulator does not repeat the simulations of the table, so new ones would not fit with them. "
            "Make a new table; or, if it still makes statistics by the same law, add --trust-simulator."
        )
    return again.simulations
