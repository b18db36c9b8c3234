"""Rank 0's part in `simulate`: one stage, whose rows are the table."""

from omc_mpi.methods.synthetic.tabulating import Draws, table_stage
from omc_mpi.results.checks.diagnostics import failure_report
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.results.simulations import Origin, SimulationTable
from omc_mpi.runtime.driver import StageDriver, Stopped
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.tables import columns, vetting
from omc_mpi.simulation.checks.preflight import Preflight


def tabulate(job: Job, checks: Preflight, driver: StageDriver) -> tuple[SimulationTable | None, str | None]:
    """The table, or as much of it as is a fair sample; and what stopped it, if anything did."""
    assert job.settings.budget
    state = driver.state
    driver.budget = None  # It is the number of rows, and the checks come on top.
    stopped_by = None
    try:
        draws = driver.run(table_stage(job.model, job.settings, job.settings.budget)).rows
    except Stopped as stop:
        stopped_by = str(stop)
        fields = driver.checkpoint.tally(state.readable[-1]).fair_part()
        draws = Draws.of(fields) if fields else Draws(checks.theta[:0])
    table = _table(job, checks, draws, state.totals()[0]) if len(draws) else None
    if table and job.output:
        _write(job, table, driver)
    state.status = "stopped" if stopped_by else "finished"
    driver.save_state()
    simulations, failures, _ = state.totals()
    if failures:
        driver.log.warning(str(failure_report(failures, simulations, state.failure)))
    if stopped_by:
        saved = " The work is saved; the same command continues, without --overwrite." * bool(job.output)
        driver.log.always(f"Stopped by {stopped_by}.{saved}")
    return table, stopped_by


def _table(job: Job, checks: Preflight, draws: Draws, simulations: int) -> SimulationTable:
    model = job.model
    origin = Origin(
        model=model.name or "model",
        seed=job.settings.seed,
        simulations=simulations,
        prior_quantiles=model.prior.quantiles(PRIOR_LEVELS),
        fixed=vetting.fixed_values(model.prior),
        raw_gaps=columns.raw_gaps(model),
        unit=draws.unit,
        probe_theta=checks.theta,
        probe_u=checks.u,
        probe_statistics=checks.statistics,
    )
    return SimulationTable(
        names=model.prior.names,
        theta=draws.theta,
        statistic_names=columns.statistic_labels(model),
        statistics=draws.statistics,
        complete=len(draws) == job.settings.budget,
        origin=origin,
    )


def _write(job: Job, table: SimulationTable, driver: StageDriver) -> None:
    from omc_mpi.results.formats import netcdf  # Late, since only rank 0 should pay for netCDF4.

    assert job.output
    netcdf.write_table(table, job.output)
    driver.log.info(f"Wrote {len(table):,} simulations to {job.output}.")
