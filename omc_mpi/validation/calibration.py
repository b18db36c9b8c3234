"""`Calibration`: the verdict on all the data sets, as figures and as words."""

import math
import os
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding
from omc_mpi.results.tables.summary import strict
from omc_mpi.results.tables.table import align, as_html, printable
from omc_mpi.validation import uniformity
from omc_mpi.validation.trial import Trial

INTERVALS = (0.5, 0.9)
MOST_FAILED = 0.02
"""The share of inferences that may fail. More would lower the coverage visibly."""
HARDLY_NARROWED = 0.9
FEW_DATASETS, ENOUGH_DATASETS = 50, 200
PASSES, UNTESTED = "calibrated", "untested"
NUMBER = re.compile(r"[-+]?\d[\d.,e+-]*")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    """What `calibrate` returns. `print` gives its table, and `omc-mpi calibrate --json` uses the same names."""

    calibrated: bool
    """Whether the test found no fault."""
    parameters: dict[str, dict[str, Any]]
    """Each name's `verdict`, `coverage` by level, `shift`, `spread`, and `width`, which the table calls sd/prior."""
    datasets: int
    """How many data sets were tried."""
    failed: int
    """How many of their inferences failed. Each counts as a miss of every interval."""
    methods: dict[str, int]
    """How many inferences each method made. Under `auto` the choice can differ with the data and the budget."""
    simulations: int
    """Every call of the simulator that the calibration made."""
    warnings: tuple[str, ...]
    """What limits the test, and what the inferences warned of."""
    truths: Array
    """The true parameters, with one row per data set, like `ranks`."""
    ranks: Array
    """The share of the posterior below the truth; NaN where the inference failed."""

    def plot(self, path: str | os.PathLike[str] | None = None) -> Any:
        """Each parameter's ranks against their band, as a matplotlib `Figure`; saved if given a `path`."""
        from omc_mpi.validation import figure

        verdicts = {name: figures["verdict"] for name, figures in self.parameters.items()}
        failing = [verdict != PASSES for verdict in verdicts.values()]
        return figure.plot_ranks(_tested(self.ranks), verdicts, failing, path)

    def __repr__(self) -> str:
        return "\n".join([align(self._rows()), "", *self._lines()])

    def _repr_html_(self) -> str:
        return as_html(self._rows(), [*self._lines(), *(f"Warning: {warning}" for warning in self.warnings)])

    def _rows(self) -> list[list[str]]:
        header = ["parameter", *(f"in {level:.0%}" for level in INTERVALS), "shift", "spread", "sd/prior", "verdict"]
        return [header] + [
            [
                printable(name),
                *(f"{share:.1%}" for share in figures["coverage"].values()),
                f"{figures['shift']:+z.2f}",
                f"{figures['spread']:.2f}",
                f"{figures['width']:.2g}",
                figures["verdict"],
            ]
            for name, figures in self.parameters.items()
        ]

    def _lines(self) -> list[str]:
        verdicts = {name: figures["verdict"] for name, figures in self.parameters.items()}
        reasons = [f"{printable(name)} is {verdict}" for name, verdict in verdicts.items() if verdict != PASSES]
        reasons += ["too many inferences failed"] * (self.failed > MOST_FAILED * self.datasets)
        methods = ", ".join(f"{name} made {count}" for name, count in self.methods.items())
        return [
            "Calibrated: the test found no fault." if self.calibrated else f"Not calibrated: {'; '.join(reasons)}.",
            f"{self.datasets} data sets, {self.failed} failed, {self.simulations} simulations"
            f"{f'; {methods}' * bool(methods)}. "
            f"The ranks of a right inference fail this test at most {uniformity.FALSE_ALARMS:.0%} of the time.",
        ]


def assess(names: Sequence[str], trials: Sequence[Trial], other_simulations: int) -> Calibration:
    """Whether an inference fails depends on its data and not on the truth, so the others' ranks stay uniform."""
    ranks = np.array([np.full(len(names), np.nan) if trial.rank is None else trial.rank for trial in trials])
    widths = [trial.width for trial in trials if trial.width is not None]
    width = np.median(widths, axis=0) if widths else np.full(len(names), np.nan)
    parameters = {
        name: _figures(ranks[:, at], len(names)) | {"width": float(width[at])} for at, name in enumerate(names)
    }
    failed = len(trials) - len(widths)
    passes = all(figures["verdict"] == PASSES for figures in parameters.values())
    return Calibration(
        calibrated=passes and failed <= MOST_FAILED * len(trials),
        parameters=parameters,
        datasets=len(trials),
        failed=failed,
        methods=dict(Counter(trial.method for trial in trials if trial.method).most_common()),
        simulations=other_simulations + sum(trial.simulations for trial in trials),
        warnings=tuple(" ".join(str(caveat).split()) for caveat in _caveats(names, trials, width)),
        truths=np.array([trial.truth for trial in trials]),
        ranks=ranks,
    )


def as_json(calibration: Calibration) -> dict[str, Any]:
    figures = {name: value for name, value in vars(calibration).items() if not isinstance(value, np.ndarray)}
    return strict(figures | {"false_alarm_rate": uniformity.FALSE_ALARMS})


def _tested(ranks: Array) -> Array:
    return ranks[~np.isnan(ranks).any(axis=1)]


def _figures(ranks: Array, parameters: int) -> dict[str, Any]:
    coverage = {str(level): float(np.mean(np.abs(ranks - 0.5) <= level / 2)) for level in INTERVALS}
    if len(ranks := ranks[~np.isnan(ranks)]) < 2:
        return {"verdict": UNTESTED, "coverage": coverage, "shift": math.nan, "spread": math.nan}
    verdict, scores = " and ".join(uniformity.faults(ranks, parameters)) or PASSES, uniformity.normal_scores(ranks)
    shift, spread = float(-scores.mean()), float(scores.std(ddof=1))
    return {"verdict": verdict, "coverage": coverage, "shift": shift, "spread": spread}


def _caveats(names: Sequence[str], trials: Sequence[Trial], width: Array) -> Iterator[Finding]:
    if failed := [number for number, trial in enumerate(trials) if trial.error]:
        error = trials[failed[0]].error
        yield findings.INFERENCES_FAILED(failed=len(failed), datasets=len(trials), number=failed[0], error=error)
    if warned := [trial.warnings for trial in trials if trial.warnings]:
        every = [warning for warnings in warned for warning in warnings]
        kinds = Counter(NUMBER.sub("", warning) for warning in every)
        commonest = max(every, key=lambda warning: kinds[NUMBER.sub("", warning)])
        yield findings.INFERENCES_WARNED(warned=len(warned), datasets=len(trials), warning=commonest)
    if unmoved := [name for name, ratio in zip(names, width, strict=True) if ratio > HARDLY_NARROWED]:
        yield findings.HARDLY_NARROWED(names=unmoved)
    if len({trial.release for trial in trials}) > 1:
        yield findings.MIXED_RELEASES()
    if len(trials) < FEW_DATASETS:
        yield findings.FEW_DATASETS(count=len(trials), enough=ENOUGH_DATASETS)
