"""A driver with no ranks or files, for `check` and for trying out a plan."""

import sys
from dataclasses import dataclass, field

import numpy as np

from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.stages import Choice, R, Setup, Stage, StageResult
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.calling.binding import model_functions
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class SerialDriver:
    setup: Setup
    spent: int = 0
    remaining: int | None = None
    first_revision: int = sys.maxsize
    findings: list[Finding] = field(default_factory=list)

    def run(self, stage: Stage[R]) -> StageResult[R]:
        setup = stage.view.of(self.setup) if stage.view else self.setup
        allowance = None if self.remaining is None else np.full(stage.size, self.remaining // stage.size)
        evaluator = Evaluator(setup.model, model_functions(setup.model), np.arange(stage.size), allowance=allowance)
        rows = stage.plan.advance(setup, evaluator, stage.carried)
        cost = int(evaluator.spent.sum() + evaluator.repeats.sum())
        self.spent, self.remaining = self.spent + cost, self.remaining and max(0, self.remaining - cost)
        if evaluator.paused.any():
            raise BudgetSpent
        return StageResult(stage.plan, rows, evaluator.spent)

    def remember(self, name: str, choice: Choice) -> Choice:
        return choice

    def begun(self, name: str) -> int:
        return 0

    def turn_to(self, method: str) -> None:
        self.findings.clear()

    def report(self, finding: Finding) -> None:
        self.findings.append(finding)
