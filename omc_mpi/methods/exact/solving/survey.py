"""The survey of a run that solves: learn how to differentiate the simulator, and find z that reproduce the data."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Plan, R, Setup, Stage
from omc_mpi.inference.survey import Survey
from omc_mpi.inference.verdicts import Judged, Verdict
from omc_mpi.methods.exact.scores import SCORE_LIMIT
from omc_mpi.methods.exact.solving import probe
from omc_mpi.methods.exact.solving.equations import Equations
from omc_mpi.methods.exact.solving.payoff import Payoff
from omc_mpi.methods.exact.solving.probe import SlopeProbes
from omc_mpi.methods.exact.solving.search import Located
from omc_mpi.methods.exact.solving.space import RANK_JITTER
from omc_mpi.methods.exact.solving.tasks import MeasureJacobians, SearchForData, SlopeErrors, System
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.rows import Rows
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings

PROBES_PER_BATCH = 6
PROBE_BATCHES = 30  # They go on until the simulator has worked at half a batch of points.
# In a batch.
MOST_SEARCHES = 64
LEAST_SEARCHES = 8
SEARCHES_BETWEEN = 24
TYPICAL_SEARCH_STEPS = 15
ENOUGH_SOLUTIONS = 24
LEAST_SOLUTIONS = 3
MOST_MODES = 12  # More than this are a ridge, or are scattered and get a warning of their own.
ANOTHER_MODE = 100  # The squared distance to one, per parameter and in a solution's own widths.
# Of |z|², which is chi-squared under the prior.
PLAUSIBLE_SDS = 4
PLAUSIBLE_SLACK = 10


@dataclass(frozen=True)
class Solutions:
    """Points that reproduce the data and that the prior finds plausible."""

    system: System
    z: Array  # (n, D)
    jacobians: Array  # (n, Dy, D)


class SolutionSurvey(Survey[Located]):
    outcome: findings.Finding  # To tell the user, if the solutions are used.
    most_batches = 4

    def __init__(self, setup: Setup, driver: Driver, equations: Equations, payoff: Payoff) -> None:
        super().__init__(setup, driver, allowance=np.inf)
        self._equations = equations
        self._payoff = payoff
        self._dim = self.prior.dim + equations.noise_dim
        self._searches = 0

    def find_solutions(self, allowance: float) -> Judged[Solutions]:
        """`allowance` is the number of simulations that the first searches should keep within."""
        self._system = yield from self._learn_to_differentiate()
        self._search_cost = TYPICAL_SEARCH_STEPS * (self._system.jacobian_cost + 1)
        self._ample = allowance > MOST_SEARCHES * self._search_cost
        yield from self._search_from_prior(allowance)
        for batch in self.further_batches():
            yield from self._payoff.before_spending(self._count_between * self._search_cost)
            self.search_more(batch)

        found = self._regular()
        kind = findings.FEW_SOLUTIONS if len(found) < LEAST_SOLUTIONS else findings.SOLUTIONS
        self.outcome = kind(found=len(found), searches=self._searches)
        pattern = self._system.pattern | found.jacobian.any(axis=0)
        return Solutions(replace(self._system, pattern=pattern), found.z, found.jacobian)

    def regroup(self) -> bool:
        """A mode is the θ of one solution from each group that lies many of its own widths from the others."""
        found = self._plausible()
        parameters = self.prior.dim
        points = found.z[:, :parameters]
        normals = np.linalg.svd(found.jacobian, full_matrices=False).Vh[:, :, :parameters]
        precisions = np.linalg.inv((1 + RANK_JITTER) * np.eye(parameters) - normals.transpose(0, 2, 1) @ normals)
        offsets = points - points[:, None]
        squares = np.einsum("ijk,ikl,ijl->ij", offsets, precisions, offsets)
        apart = np.minimum(squares, squares.T) > ANOTHER_MODE * parameters
        chosen: list[int] = []
        for row in range(len(points)):
            if apart[row, chosen].all():
                chosen.append(row)
        self._modes = points[chosen]
        self.count = len(chosen)
        return self.count <= MOST_MODES

    def search_more(self, batch: int) -> None:
        name = f"between-{batch + 1}"
        stream = Stream(self.setup.settings.seed, "exact between")
        index = batch * MOST_SEARCHES + np.arange(self.driver.remember(name, self._count_between))
        pick, offset, share = stream.spread(0 * index, 3, index).T
        first = (pick * self.count).astype(int)
        second = (first + 1 + (offset * (self.count - 1)).astype(int)) % self.count
        starts = stream.normal(index, self._dim, draw=1)
        starts[:, : self.prior.dim] = self._modes[first] + share[:, None] * (self._modes[second] - self._modes[first])
        self._search(name, starts)

    @property
    def _count_between(self) -> int:
        return SEARCHES_BETWEEN if self._ample else LEAST_SEARCHES

    def _run(self, name: str, plan: Plan[R], carried: Rows, *, cost: int) -> tuple[R, int]:
        stage = Stage(name, plan, len(carried), carried, typical_cost=cost, transform=self._equations.transform)
        result = self.driver.run(stage)
        self._payoff.spent += result.spent
        return result.rows, result.spent

    def _search_from_prior(self, allowance: float) -> Iterator[Verdict]:
        stream = Stream(self.setup.settings.seed, "exact search")
        most = MOST_SEARCHES if self._ample else ENOUGH_SOLUTIONS
        wanted = ENOUGH_SOLUTIONS if self._ample else 2 * LEAST_SEARCHES
        for batch in range(self.most_batches):
            name = f"search-{batch + 1}"
            affordable = (allowance - self.spent) / self._search_cost
            size = self.driver.remember(name, int(np.clip(affordable, LEAST_SEARCHES, most)))
            yield from self._payoff.before_spending(size * self._search_cost)
            self._search(name, stream.normal(batch * MOST_SEARCHES + np.arange(size), self._dim))
            if len(self._plausible()) >= (wanted if self.spent < allowance else LEAST_SOLUTIONS):
                return

    def _search(self, name: str, starts: Array) -> None:
        ends, spent = self._run(name, SearchForData(self._system), Located(starts), cost=self._search_cost)
        self.ends = self.ends + ends if self._searches else ends
        self._searches += len(ends)
        self.spent += spent

    def _learn_to_differentiate(self) -> Judged[System]:
        probes = yield from self._probe()
        if not len(probes):
            raise InputError(findings.NOT_SMOOTH())
        system = System(self._equations, probe.choose_step(probes.errors))
        measured, _ = self._run("pattern", MeasureJacobians(system), probes, cost=self._dim)
        jacobians = np.nan_to_num(measured.jacobian)
        if not jacobians.any():
            raise InputError(findings.NOT_SMOOTH())
        return replace(system, pattern=np.asarray(jacobians.any(axis=0)), units=_units(jacobians, probes.residuals))

    def _probe(self) -> Judged[SlopeProbes]:
        """Those at which the simulator worked."""
        stream = Stream(self.setup.settings.seed, "exact probe")
        plan = SlopeErrors(System(self._equations))
        worked = []
        for batch in range(PROBE_BATCHES):
            index = batch * PROBES_PER_BATCH + np.arange(PROBES_PER_BATCH)
            probes = SlopeProbes(stream.normal(index, self._dim), direction=stream.normal(index, self._dim, draw=1))
            yield from self._payoff.before_spending(len(probes) * probe.PROBE_COST)
            probes, _ = self._run(f"probe-{batch + 1}", plan, probes, cost=probe.PROBE_COST)
            worked.append(probes[np.isfinite(probes.residuals[:, 0])])
            if sum(map(len, worked)) >= PROBES_PER_BATCH / 2:
                break
        return SlopeProbes.join(worked)

    def _plausible(self) -> Located:
        """Leaves out the local minima that reach the data only with far more extreme z than the best one does."""
        reached = self.ends[self.ends.reached]
        squares = row_dot(reached.z, reached.z)
        typical = max(squares.min(initial=np.inf), self._dim)
        return reached[squares < typical + PLAUSIBLE_SDS * np.sqrt(2 * self._dim) + PLAUSIBLE_SLACK]

    def _regular(self) -> Located:
        """The solutions at which the data have a density. Refuses the model if they do not."""
        model = self.setup.model
        found = self._plausible()
        if not len(found):
            raise InputError(findings.NO_SOLUTION(searches=self._searches, reach=SCORE_LIMIT))
        if found.atoms.any():
            statistic = self._equations.statistics(model)[found.atoms.sum(axis=0).argmax()]
            raise InputError(findings.POINT_MASS(name=model._statistic_label(statistic)))
        regular = probe.full_rank(found.jacobian, self._system.step)
        if not regular.any():
            raise InputError(findings.REDUNDANT())
        return found[regular]


def _units(jacobians: Array, residuals: Array) -> Array:
    """Each residual's typical slope. One that was flat at every probe is measured by its distance from the data."""
    units = []
    for slopes, misses in zip(row_norm(jacobians).T, np.abs(residuals).T, strict=True):
        units.append(np.median(slopes[slopes > 0]) if slopes.any() else misses.max() or 1.0)
    return np.array(units)
