"""The methods that `auto` would try, from its own survey."""

import contextlib
from dataclasses import dataclass

from omc_mpi.inference.closing import BudgetSpent
from omc_mpi.inference.serial import SerialDriver
from omc_mpi.inference.stages import Setup
from omc_mpi.methods.auto.choice import Suitability
from omc_mpi.methods.exact.pinning import recognising
from omc_mpi.model.model import Model
from omc_mpi.numerics.sequences import LEAST_POINTS, make_points
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import Preflight


@dataclass(frozen=True)
class Ranking:
    methods: list[tuple[str, Finding]]
    """With their reasons, best first. It ends early if the simulations run out."""
    simulations: int
    unpinned: int = 0
    """If readings are pinned, the draws that are left."""
    like_a_series: Finding | None = None


def rank(model: Model, checks: Preflight, seed: int, budget: int | None) -> Ranking:
    points = make_points(Settings.sequence, model.u_dim, seed, LEAST_POINTS)
    setup = Setup(model, Settings(seed=seed), points, Differences(model.prior, checks.resolution))
    driver, methods = SerialDriver(setup, remaining=budget), []
    suitability = Suitability(setup, driver)
    with contextlib.suppress(BudgetSpent):
        for method in suitability.ranked_methods():
            methods.append(method)  # noqa: PERF402 - Those found before the budget ends are kept.
    notes = [finding for finding in driver.findings if finding.kind is findings.LIKE_A_SERIES]
    if not any(reason.kind is findings.OWN_DRAWS for _, reason in methods):
        return Ranking(methods, driver.spent, like_a_series=next(iter(notes), None))
    program = suitability.inspector.first_program
    like_a_series = None
    with contextlib.suppress(BudgetSpent):
        like_a_series = recognising.by_its_pins(suitability.inspector, program)
    return Ranking(methods, driver.spent, len(program.unpinned_columns()), like_a_series)
