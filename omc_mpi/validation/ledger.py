"""A calibration's folder: claiming it, checking that it is this study's, and keeping each finished data set."""

import contextlib
import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omc_mpi.checkpoint import lock, records
from omc_mpi.checkpoint.folder import Checkpoint
from omc_mpi.errors import InputError
from omc_mpi.runtime.checking import first_checks, later_checks
from omc_mpi.runtime.resuming import AFRESH
from omc_mpi.simulation.checks.preflight import Preflight
from omc_mpi.simulation.checks.recheck import Difference
from omc_mpi.validation.study import Study, difference
from omc_mpi.validation.trial import Trial, discard, run_of
from omc_mpi.version import __version__

REPORT, PICTURE = "calibration.json", "ranks.png"


@dataclass(frozen=True)
class Opening:
    """What a study saves first."""

    release: str
    outline: dict[str, Any]
    checks: Preflight
    simulations: int
    """Spent on checking the model, at the start. As in a run, a restart leaves the count as it is."""


class Ledger:
    """Rank 0 opens it and reads it; each rank adds its own trials. A study with no folder keeps nothing."""

    def __init__(self, study: Study, warn: Callable[[str], None]) -> None:
        self.folder = study.folder and study.folder / "checkpoint"
        self._study, self._checkpoint = study, Checkpoint(self.folder, warn)

    @contextlib.contextmanager
    def opened(self) -> Iterator[Opening]:
        """Nothing is deleted or changed until the model has passed its checks."""
        job = self._study.job
        with contextlib.ExitStack() as stack:
            if self.folder and self.folder.is_dir():
                stack.enter_context(self._claimed(self.folder))
                saved = None if job.overwrite else self._checkpoint.load_as(Opening, "study")
                opening = self._continue(saved) if saved else self._begin()
            else:
                opening = self._begin()
                if self.folder:
                    stack.enter_context(self._claimed(self.folder))
            self._checkpoint.save("study", records.encode(opening))
            yield opening

    def trials(self) -> dict[int, Trial]:
        saved = {path.stem for path in self._checkpoint.files(".record", ".copy")}
        numbers = (number for number in range(self._study.datasets) if f"dataset-{number}" in saved)
        trials = {number: self._checkpoint.load_as(Trial, f"dataset-{number}") for number in numbers}
        return {number: trial for number, trial in trials.items() if trial}

    def add(self, number: int, trial: Trial) -> None:
        self._checkpoint.save(f"dataset-{number}", records.encode(trial))

    @contextlib.contextmanager
    def _claimed(self, folder: Path) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            try:
                folder.mkdir(parents=True, exist_ok=True)
                stack.enter_context(lock.holding(folder))
            except OSError as error:
                raise InputError(f"Cannot write in {folder.parent}: {error.strerror}. Change --output.") from None
            yield

    def _begin(self) -> Opening:
        job, output = self._study.job, self._study.folder
        if output and not (os.access(output if output.exists() else output.parent, os.W_OK) and not output.is_file()):
            raise InputError(f"--output must be a folder that can be made or written to, unlike {output}.")
        results = [output / name for name in (REPORT, PICTURE)] if output else []
        if not job.overwrite and (self._checkpoint.files(".record", ".copy") or any(map(Path.exists, results))):
            raise InputError(f"Nothing in {output} says which calibration its files are from. {AFRESH}")
        checks = first_checks(job)
        for path in results:
            path.unlink(missing_ok=True)
        for path in self.folder.glob(f"{run_of(self.folder, '*').name}*") if self.folder else ():
            discard(path.with_name(path.name.removesuffix(".checkpoint")))
        self._checkpoint.clear()
        return Opening(__version__, self._study.outline(), checks, checks.simulations)

    def _continue(self, saved: Opening) -> Opening:
        job, refusal = self._study.job, f"{self._study.folder} belongs to a different calibration. Changed:"
        if what := difference(saved.outline, self._study.outline()):
            raise InputError(f"{refusal} {what}. Only more --datasets can be added. {AFRESH}")
        again = later_checks(job, saved.checks)
        if again.difference not in (Difference.NONE, Difference.ROUNDING) and not job.trust_simulator:
            raise InputError(
                f"{refusal} the behaviour of the simulator or its jacobian. If only the machine or its libraries "
                f"changed, add --trust-simulator to continue. If the model did: {AFRESH}"
            )
        return replace(saved, checks=again.checks)
