"""A driver with no ranks or files, for `check` and for trying out a plan."""

from dataclasses import dataclass, field

import numpy as np

from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.stages import Choice, R, Setup, Stage, StageResult
from omc_mpi.results.findings import Finding
from omc_mpi.simulation.evaluation.evaluator import Evaluator
from omc_mpi.simulation.tracing.tracer import bind


@dataclass
class SerialDriver:
    setup: Setup
    spent: int = 0
    remaining: int | None = None
    findings: list[Finding] = field(default_factory=list)

    def run(self, stage: Stage[R]) -> StageResult[R]:
        setup = stage.transform.apply(self.setup) if stage.transform else self.setup
        allowance = None if self.remaining is None else np.full(stage.size, self.remaining // stage.size)
        functions = bind(setup.model, setup.tracer)
        evaluator = Evaluator(setup.model, functions, np.arange(stage.size), allowance=allowance)
        rows = stage.plan.advance(setup, evaluator, stage.carried)
        cost = int(evaluator.spent.sum() + evaluator.repeats.sum())
        self.spent += cost
        if self.remaining is not None:
            self.remaining = max(0, self.remaining - cost)
        if evaluator.paused.any():
            raise BudgetSpent
        return StageResult(stage.plan, rows, evaluator.spent)

    def remember(self, name: str, choice: Choice) -> Choice:
        return choice

    def begun(self, name: str, *, epsilon: float | None = None) -> int:
        return 0

    def pass_over(self, prefix: str) -> None:
        pass

    def turn_to(self, method: str) -> None:
        self.findings.clear()

    def report(self, finding: Finding) -> None:
        self.findings.append(finding)
