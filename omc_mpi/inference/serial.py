"""A driver with no ranks, files or budget, for `check` and for trying out a plan."""

import sys
from dataclasses import dataclass, field

import numpy as np

from omc_mpi.inference.stages import Choice, R, Setup, Stage, StageResult
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.binding import model_functions
from omc_mpi.simulation.evaluator import Evaluator


@dataclass
class SerialDriver:
    setup: Setup
    spent: int = 0
    remaining: int | None = None
    first_revision: int = sys.maxsize
    findings: list[Finding] = field(default_factory=list)

    def run(self, stage: Stage[R]) -> StageResult[R]:
        setup = stage.view.of(self.setup) if stage.view else self.setup
        evaluator = Evaluator(setup.model, model_functions(setup.model), np.arange(stage.size))
        rows = stage.plan.advance(setup, evaluator, stage.carried)
        self.spent += int(evaluator.spent.sum() + evaluator.repeats.sum())
        return StageResult(stage.plan, rows, evaluator.spent)

    def remember(self, name: str, choice: Choice) -> Choice:
        return choice

    def begun(self, name: str) -> int:
        return 0

    def report(self, finding: Finding) -> None:
        self.findings.append(finding)
