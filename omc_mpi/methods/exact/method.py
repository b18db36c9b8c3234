"""`--method exact`: pin the draws that are observed, and solve for whichever statistics that leaves."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver
from omc_mpi.inference.steering import DrawCount
from omc_mpi.inference.verdicts import Candidate, Verdict
from omc_mpi.methods.exact.filtering.course import filter_series
from omc_mpi.methods.exact.pinning.course import Pinning
from omc_mpi.methods.exact.pinning.inspection import Inspector
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import ReadingKind
from omc_mpi.methods.exact.solving.course import Solving, require_solvable
from omc_mpi.methods.exact.solving.equations import OwnNoise, TracedNoise
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.settings import Settings

FEW_STATISTICS = 10  # With a u_dim and no more, solving is cheap, and can choose a better chart than the noise.
MOST_FOLDED = 1  # The roots of sorted or folded readings multiply, and searches would miss most of them.


@dataclass
class Exact(Candidate):
    inspector: Inspector | None = None  # If one has probed the simulator already.

    revision = 3

    @staticmethod
    def check(model: Model, settings: Settings) -> None:
        if not model.prior.transports:
            raise InputError(findings.NO_QUANTILES())
        if model.u_dim and not may_be_pinned(model):
            require_solvable(model, OwnNoise(model.u_dim))

    def attempt(self, driver: Driver, draws: DrawCount) -> Iterator[Verdict]:
        model = self.setup.model
        if model._steps:
            yield from filter_series(self.setup, driver)
            return
        if may_be_pinned(model):
            inspector = self.inspector or Inspector(self.setup, driver, draws)
            program = inspector.first_program
            inspector.driver = driver
            if not len(program.layout):
                raise InputError(findings.NO_STEADY_DRAWS())
            if not model.u_dim or program.readings.pinned.all():
                program = yield from Pinning(self.setup, driver, inspector).run(program)
                if not program.needs_solving:
                    return
        equations = OwnNoise(model.u_dim) if model.u_dim else _traced_noise(program)
        if model.keep:
            driver.report(findings.CANNOT_KEEP(method="solving"))
        yield from Solving(self.setup, driver, equations).run()


def may_be_pinned(model: Model) -> bool:
    """Whether to look for a draw, or an entry of the model's own u, behind each statistic."""
    return not model.u_dim or FEW_STATISTICS < len(model.observed) <= model.u_dim


def _traced_noise(program: Program) -> TracedNoise:
    if len(program.branches) > 1:
        raise InputError(findings.DRAWS_VARY())
    readings = program.readings
    folded = np.count_nonzero(readings.kind == ReadingKind.FOLDED)
    if folded > MOST_FOLDED:
        raise InputError(findings.FOLDED(count=folded))
    return TracedNoise(program.layout, readings)
