"""The checks with which a run begins: shown in the log, saved at a stop, and ending in a refusal if they must."""

import contextlib
import time
from dataclasses import dataclass

import numpy as np

from omc_mpi.checkpoint import records
from omc_mpi.checkpoint.begun import BEGUN_CHECKS, BegunChecks
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.errors import InputError, RunError
from omc_mpi.numerics.arrays import Array
from omc_mpi.runtime import refusals
from omc_mpi.runtime.checking import first_checks
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.progress import LINE_EVERY, Log
from omc_mpi.runtime.work.team import team_for_checks
from omc_mpi.simulation.calling.function import SIMULATE, are_misses
from omc_mpi.simulation.checks.noiseless import NoiseWatch
from omc_mpi.simulation.checks.preflight import Host, Preflight
from omc_mpi.simulation.evaluation.delegation import Team
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.evaluation.journal import Journal


@dataclass(frozen=True)
class _Underway:
    evaluator: Evaluator
    watch: NoiseWatch
    first_statistics: Array
    first_simulations: int


@dataclass
class FirstChecks(Host):
    job: Job
    source: str
    checkpoint: Checkpoint
    comm: Communicator
    stopper: Stopper
    log: Log

    def __post_init__(self) -> None:
        self._underway: _Underway | None = None
        self._saved_at = time.monotonic()
        self._spoke_at = time.monotonic()

    def run(self) -> Preflight:
        job = self.job
        if job.settings.budget != 0:
            self.log.info("Checking the model.")
        try:
            with self.stopper.ending_on_signal():
                checks = first_checks(job, self)
            refusals.require_noise(job.model, job.settings, checks)
        except Interrupted:
            self._save(stopped=True)
            raise
        except InputError:
            self.checkpoint.remove(BEGUN_CHECKS)
            raise
        return checks

    def team_for(self, seconds_per_call: float) -> Team | None:
        return team_for_checks(self.comm, self.stopper, seconds_per_call)

    def take_over(self, evaluator: Evaluator, watch: NoiseWatch, first_statistics: Array) -> None:
        if self.checkpoint.folder is None:
            return
        begun = self.checkpoint.load_as(BegunChecks, BEGUN_CHECKS)
        journals = {}
        if begun and begun.source == self.source and np.array_equal(begun.first_statistics, first_statistics):
            self.log.info(f"The {begun.simulations} simulations that the checks made before are kept.")
            journals[SIMULATE] = begun.journal
            watch.recall(drawn=begun.drawn, raw_sizes=begun.raw_sizes)
        evaluator.go_on_from(journals)
        self._underway = _Underway(evaluator, watch, first_statistics, int(evaluator.spent[0]))

    def before_measuring(self, evaluator: Evaluator) -> None:
        spent = int(evaluator.spent[0])
        evaluator.spent[0] += refusals.require_a_method(self.job.model, self.job.settings, spent=spent)

    def enter(self, first_u_index: int, last_u_index: int) -> None:
        now = time.monotonic()
        if now - self._spoke_at >= LINE_EVERY:
            self._spoke_at = now
            self.log.info("Still checking the model, which takes 3 to 40 simulations for each parameter.")
        if now - self._saved_at >= self.job.settings.checkpoint_every:
            self._saved_at = now
            # Here the error would pass for a failure of the simulator. The run's own first save will meet it again.
            with contextlib.suppress(RunError):
                self._save(stopped=False)

    def _save(self, *, stopped: bool) -> None:
        underway = self._underway
        journal = underway.evaluator.journals().get(SIMULATE) if underway else None
        if underway is None or journal is None:
            return
        journal = _without_last_misses(journal)
        drawn, raw_sizes = underway.watch.notes()
        simulations = underway.first_simulations + len(journal.task)
        begun = BegunChecks(self.source, underway.first_statistics, journal, simulations, drawn, raw_sizes, stopped)
        self.checkpoint.save(BEGUN_CHECKS, records.encode(begun))


def _without_last_misses(journal: Journal) -> Journal:
    """A launcher's signal also ends the programs that a simulator has started, and that is no failure of theirs."""
    worked = np.flatnonzero(~are_misses(journal.values))
    return journal[: worked.max(initial=-1) + 1]
