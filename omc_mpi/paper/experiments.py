"""Which runs make up the comparison, and making those that are not on disk yet."""

import shutil
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from omc_mpi.checkpoint.folder import folder_of
from omc_mpi.errors import InputError
from omc_mpi.results.plots.style import require_matplotlib
from omc_mpi.results.posterior import Posterior, load
from omc_mpi.runtime import execution
from omc_mpi.runtime.job import resolve_model
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import TIME_LIMIT, Stopper

COMPARED = ("omc", "smc", "aw-smc")


def rounds_of(problem: str) -> tuple[float, ...]:
    return resolve_model(problem).epsilon or ()


class Run(NamedTuple):
    problem: str
    method: str
    rounds: tuple[float, ...]
    seed: int

    def __str__(self) -> str:
        return f"{self.problem}, {self.method} to ε = {self.rounds[-1]:g}, seed {self.seed}"


@dataclass(frozen=True)
class Study:
    folder: Path
    problems: tuple[str, ...]
    particles: int
    repeats: int

    def runs(self) -> list[Run]:
        return [
            Run(problem, method, rounds_of(problem)[:count], seed)
            for problem in self.problems
            for method in COMPARED
            for seed in range(self.repeats)
            for count in range(1, len(rounds_of(problem)) + 1)
        ]

    def result_of(self, run: Run) -> Path:
        return self._path(run.problem, run.method, run.seed, f"eps{run.rounds[-1]:g}")

    def work_of(self, run: Run) -> Path:
        return self._path(run.problem, run.method, run.seed, "work")

    def posteriors(self, problem: str, method: str, epsilon: float) -> list[Posterior]:
        """One for each repeat."""
        return [load(self._path(problem, method, seed, f"eps{epsilon:g}")) for seed in range(self.repeats)]

    def _path(self, problem: str, method: str, seed: int, ending: str) -> Path:
        return self.folder / "runs" / f"{method}_{problem}_n{self.particles}_seed{seed}_{ending}.nc"


def complete(study: Study, ranks: Communicator, time_limit: float | None, note: Callable[[str], None]) -> str | None:
    """Make the missing runs, each on all ranks. Returns what stopped it early, if anything did."""
    missing = ranks.decide(None, lambda _: _find_missing(study))
    if isinstance(missing, InputError):
        raise missing
    stopper, deadline = Stopper(), time_limit and time.monotonic() + time_limit
    with stopper.listening():  # For the moments between runs, which listen for themselves.
        for number, run in enumerate(missing, start=1):
            reason, left = ranks.decide((stopper.poll(), deadline and deadline - time.monotonic()), _earliest_stop)
            if reason:
                return reason
            note(f"Run {number} of {len(missing)}: {run}.")
            options = {"model": run.problem, "method": run.method, "epsilon": run.rounds, "seed": run.seed}
            options |= {"particles": study.particles, "output": study.work_of(run), "time_limit": left, "quiet": True}
            outcome = execution.run(options, share=False)
            if outcome.stopped_by:
                return outcome.stopped_by
            if outcome.posterior is not None:
                with ranks.ending_all_on_error():
                    _keep(study, run, outcome.posterior)
    return None


def _find_missing(study: Study) -> list[Run] | InputError:
    """Or why the study could not be written up, which is better known before its runs than after."""
    try:
        require_matplotlib()
        (study.folder / "runs").mkdir(parents=True, exist_ok=True)
    except InputError as error:
        return InputError(str(error))
    except OSError as error:
        return InputError(f"Cannot write in {study.folder}: {error.strerror}. Change --output.")
    missing = [run for run in study.runs() if not _is_readable(study.result_of(run))]
    for run in missing:
        if _has_gone_past(study.work_of(run), run):
            _discard(study.work_of(run))
    return missing


def _is_readable(path: Path) -> bool:
    try:
        return load(path).complete
    except InputError:
        return False


def _has_gone_past(work: Path, run: Run) -> bool:
    """Whether saved work is for a smaller ε than this run's, so that it cannot be continued."""
    try:
        return len(load(work).settings["epsilon"]) > len(run.rounds)
    except InputError:
        return False


def _earliest_stop(states: list[tuple[str | None, float | None]]) -> tuple[str | None, float | None]:
    left = states[0][1]
    signalled = next((reason for reason, _ in states if reason), None)
    return signalled or (TIME_LIMIT if left is not None and left <= 0 else None), left


def _keep(study: Study, run: Run, posterior: Posterior) -> None:
    """A sampler's next ε extends the same work. OMC's starts afresh, since its pilot plans for the last ε."""
    posterior.save(study.result_of(run))
    if run.method == "omc" or run.rounds == rounds_of(run.problem):
        _discard(study.work_of(run))


def _discard(work: Path) -> None:
    work.unlink(missing_ok=True)
    shutil.rmtree(folder_of(work), ignore_errors=True)
