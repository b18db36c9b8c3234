"""The survey behind the choice of a method. `check` runs it too."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from omc_mpi.inference.stages import Driver, Setup
from omc_mpi.inference.steering import DrawCount
from omc_mpi.inference.verdicts import NOMINAL_BUDGET, REOPENING_GROWTH
from omc_mpi.methods.auto.smoothness import smooth_statistics
from omc_mpi.methods.exact.filtering.course import LEAST_BUDGET
from omc_mpi.methods.exact.method import MOST_FOLDED, may_be_pinned
from omc_mpi.methods.exact.pinning import recognising
from omc_mpi.methods.exact.pinning.inspection import Inspector
from omc_mpi.methods.exact.pinning.pricing import FAIR_LIKELIHOODS
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.methods.exact.pinning.readings import ReadingKind, Readings
from omc_mpi.numerics.arrays import Array
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding

FEW_PARAMETERS = 2  # With more, a Jacobian for each of its particles makes `omc` far costlier than pinning.
# What solving needs of a budget: so that its pilot leaves most of it to another method, and for its draws.
COST_PER_UNKNOWN = 500
COST_PER_STATISTIC = 400


class Suitability:
    """Each fact costs simulations, so it is found out only when it is first asked for."""

    def __init__(self, setup: Setup, driver: Driver) -> None:
        self.draws = DrawCount(setup, driver)
        self.inspector = Inspector(setup, driver, self.draws)
        self._setup = setup
        self._driver = driver
        self._model = setup.model

    def ranked_methods(self) -> Iterator[tuple[str, Finding]]:
        """Each with its reason, best first."""
        prior = self._model.prior
        if self._model._steps and prior.transports:
            yield from self._for_a_series()
            return
        square = len(self._model.observed) == prior.dim and not prior.discrete.any()
        if square and not (prior.dim > FEW_PARAMETERS and self._has_plain_likelihood()) and self._smooth.all():
            yield "omc", findings.SQUARE()
        if self._reason_for_exact:
            yield "exact", self._reason_for_exact
        elif prior.transports:
            self._tell_if_a_series()
        yield "synthetic", findings.UNSOLVABLE() if self._smooth.all() else findings.NOT_SMOOTH_IN_THETA()

    def _for_a_series(self) -> Iterator[tuple[str, Finding]]:
        if self._affords("filter", LEAST_BUDGET):
            yield "exact", findings.IN_STEPS()
        else:
            self._driver.report(findings.TOO_FEW_TO_FILTER(least=LEAST_BUDGET))
        yield "synthetic", findings.UNSOLVABLE()

    def _tell_if_a_series(self) -> None:
        like_a_series = recognising.by_its_draws(self._model, self.draws)
        if like_a_series:
            self._driver.report(like_a_series)

    def can_pin(self) -> bool:
        reason = self._reason_for_exact
        return reason is not None and reason.kind is findings.OWN_DRAWS

    def _has_plain_likelihood(self) -> bool:
        """Every reading is pinned, and no draw is left."""
        return self.can_pin() and len(self.inspector.first_program.layout) == len(self._model.observed)

    @cached_property
    def _smooth(self) -> Array:
        return smooth_statistics(self._driver, self._model.observed)

    @cached_property
    def _reason_for_exact(self) -> Finding | None:
        if not self._model.prior.transports:
            return None
        unpinned = np.ones(len(self._model.observed), bool)
        if may_be_pinned(self._model):
            program = self.inspector.first_program
            readings = program.readings
            if not len(program.layout):
                return None
            if readings.in_order and not self._affords("order", FAIR_LIKELIHOODS * readings.cost.max()):
                return None
            if readings.pinned.all() or (not self._model.u_dim and self._mostly_pinned(program)):
                return findings.OWN_DRAWS()
            if not self._model.u_dim:
                if not _rest_can_be_solved(readings):
                    return None
                unpinned = ~readings.pinned
        unknowns = self._model.prior.dim + len(self.draws.layout)
        affordable = self._affords("solving", COST_PER_UNKNOWN * unknowns + COST_PER_STATISTIC * unpinned.sum())
        return findings.SMOOTH_NOISE() if affordable and self._smooth[unpinned].all() else None

    def _mostly_pinned(self, program: Program) -> bool:
        """To a value or an interval; and the rest are matched by chance."""
        if program.needs_solving:
            return False
        groups = self.inspector.groups_of(program)
        by_chance = ~program.readings.pinned
        if groups is not None:
            by_chance &= ~groups.steps.has_reading
        return bool(2 * by_chance.sum() <= len(by_chance))

    def _affords(self, name: str, cost: float) -> bool:
        budget = self._setup.settings.budget or NOMINAL_BUDGET
        first_budget = self._driver.remember(f"{name}-budget", budget)
        return bool(cost <= (budget if budget >= REOPENING_GROWTH * first_budget else first_budget))


def _rest_can_be_solved(readings: Readings) -> bool:
    rest = readings[~readings.pinned]
    few_folds = np.count_nonzero(rest.kind == ReadingKind.FOLDED) <= MOST_FOLDED
    return bool(few_folds and rest.solved.all() and not rest.hidden_noise.any())
