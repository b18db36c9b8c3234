"""The survey as `exact` makes it: learn how to differentiate the simulator, and find z that reproduce the data."""

from dataclasses import dataclass, replace

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.inference.stages import Driver, Setup, Stage
from omc_mpi.inference.survey import Survey
from omc_mpi.methods.exact.solving import probe
from omc_mpi.methods.exact.solving.space import JITTER, REACH, Points
from omc_mpi.methods.exact.solving.tasks import Derivatives, Jacobians, Searches, SlopeErrors
from omc_mpi.numerics.arrays import Array, row_dot, row_norm
from omc_mpi.numerics.streams import Stream
from omc_mpi.results import findings

PROBES, PROBE_BATCHES = 6, 30  # Batches go on until the simulator has worked at half a batch of points.
SEARCHES, LEAST_SEARCHES, SEARCHES_BETWEEN = 64, 8, 24  # In a batch.
MOST_MODES = 12  # More than this are a ridge, or are scattered and get a warning of their own.
APART = 100  # The squared distance per parameter, in a solution's own widths, to another mode.
TYPICAL_ITERATIONS = 15
ENOUGH_SOLUTIONS, FEW_SOLUTIONS = 24, 3
PLAUSIBLE_SDS, PLAUSIBLE_SLACK = 4, 10  # Of |z|², which is chi-squared under the prior.


@dataclass(frozen=True)
class Solutions:
    """Points that reproduce the data and that the prior finds plausible."""

    derivatives: Derivatives
    z: Array  # (n, D)
    jacobians: Array  # (n, Dy, D)


class ModeSurvey(Survey[Points]):
    most_batches = 4

    def __init__(self, setup: Setup, driver: Driver, factored: bool) -> None:
        super().__init__(setup, driver, np.inf)
        self.factored = factored
        self.dim = self.prior.dim + (setup.model.u_dim or 0)
        self.derivatives = self._probe()
        self.cost = TYPICAL_ITERATIONS * (self.derivatives.jacobian_cost + 1)

    def find_solutions(self, allowance: float) -> Solutions:
        """`allowance` is the number of simulations that the first searches should keep within."""
        stream, remember = Stream(self.setup.settings.seed, "exact search"), self.driver.remember
        self._ample = allowance > SEARCHES * self.cost
        most, wanted = (SEARCHES, ENOUGH_SOLUTIONS) if self._ample else (ENOUGH_SOLUTIONS, 2 * LEAST_SEARCHES)
        for batch in range(self.most_batches):
            name = f"search-{batch + 1}"
            size = remember(name, int(np.clip((allowance - self.spent) / self.cost, LEAST_SEARCHES, most)))
            self._search(name, stream.normal(batch * SEARCHES + np.arange(size), self.dim))
            enough = remember(f"{name}-enough", wanted if self.spent < allowance else FEW_SOLUTIONS)
            if len(self._plausible()) >= enough:
                break
        self.explore()
        found = self._regular()
        kind = findings.FEW_SOLUTIONS if len(found) < FEW_SOLUTIONS else findings.SOLUTIONS
        self.driver.report(kind(found=len(found), searches=len(self.ends)))
        pattern = self.derivatives.pattern | found.jacobian.any(axis=0)
        return Solutions(replace(self.derivatives, pattern=pattern), found.z, found.jacobian)

    def regroup(self) -> bool:
        """A mode is the θ of one solution from each group that lies many of its own widths from the others."""
        found, parameters = self._plausible(), self.prior.dim
        points, normals = (
            found.z[:, :parameters],
            np.linalg.svd(found.jacobian, full_matrices=False)[2][:, :, :parameters],
        )
        precisions = np.linalg.inv((1 + JITTER) * np.eye(parameters) - normals.transpose(0, 2, 1) @ normals)
        offsets = points - points[:, None]
        squares = np.einsum("ijk,ikl,ijl->ij", offsets, precisions, offsets)
        chosen: list[int] = []
        for row, apart in enumerate(np.minimum(squares, squares.T) > APART * parameters):
            chosen += [row] * bool(apart[chosen].all())
        self._modes, self.count = points[chosen], len(chosen)
        return self.count <= MOST_MODES

    def search_more(self, batch: int) -> None:
        name, short = f"between-{batch + 1}", not self._ample and self.driver.first_revision > 1
        size = self.driver.remember(name, LEAST_SEARCHES if short else SEARCHES_BETWEEN)
        stream, index = (
            Stream(self.setup.settings.seed, "exact between"),
            batch * SEARCHES + np.arange(size),
        )
        first, offset, share = stream.spread(0 * index, 3, index).T
        first = (first * self.count).astype(int)
        start, end = self._modes[first], self._modes[(first + 1 + (offset * (self.count - 1)).astype(int)) % self.count]
        starts = stream.normal(index, self.dim, draw=1)
        starts[:, : self.prior.dim] = start + share[:, None] * (end - start)
        self._search(name, starts)

    def _search(self, name: str, starts: Array) -> None:
        result = self.driver.run(
            Stage(name, Searches(self.derivatives), len(starts), Points(starts), typical_cost=self.cost)
        )
        self.ends = result.rows if name == "search-1" else self.ends + result.rows
        self.spent += result.spent

    def _probe(self) -> Derivatives:
        stream, worked = Stream(self.setup.settings.seed, "exact probe"), []
        for batch in range(PROBE_BATCHES):
            index = batch * PROBES + np.arange(PROBES)
            points = Points(stream.normal(index, self.dim), direction=stream.normal(index, self.dim, draw=1))
            stage = Stage(
                f"probe-{batch + 1}",
                SlopeErrors(Derivatives(0.0, factored=self.factored)),
                PROBES,
                points,
                typical_cost=probe.COST,
            )
            points = Points.of(points, self.driver.run(stage).rows)
            worked.append(points[np.isfinite(points.residuals[:, 0])])
            if len(probes := Points.join(worked)) >= PROBES / 2:
                break
        step = probe.choose_step(probes.errors)
        stage = Stage(
            "pattern", Jacobians(Derivatives(step, factored=self.factored)), len(probes), probes, typical_cost=self.dim
        )
        if not len(probes) or not (jacobians := np.nan_to_num(self.driver.run(stage).rows.jacobian)).any():
            raise InputError(findings.NOT_SMOOTH())
        # A statistic that was flat at every probe is measured by its distance from the data.
        sizes = zip(row_norm(jacobians).T, np.abs(probes.residuals).T, strict=True)
        units = [np.median(moves[moves > 0]) if moves.any() else misses.max() or 1.0 for moves, misses in sizes]
        return Derivatives(step, np.asarray(jacobians.any(axis=0)), np.array(units), self.factored)

    def _plausible(self) -> Points:
        """Leaves out the local minima that reach the data only with far more extreme z than the best one does."""
        squares = row_dot(self.ends.z, self.ends.z)
        typical = max(squares[self.ends.reached].min(initial=np.inf), self.dim)
        return self.ends[
            self.ends.reached & (squares < typical + PLAUSIBLE_SDS * np.sqrt(2 * self.dim) + PLAUSIBLE_SLACK)
        ]

    def _regular(self) -> Points:
        """The solutions at which the data have a density. Refuses the model if they do not."""
        found, names = self._plausible(), self.setup.model.statistic_names
        if not len(found):
            raise InputError(findings.NO_SOLUTION(searches=len(self.ends), reach=REACH))
        if found.pinned.any():
            entry = int(found.pinned.sum(axis=0).argmax())
            raise InputError(findings.POINT_MASS(name=repr(names[entry]) if names else f"observed[{entry}]"))
        if not (regular := probe.full_rank(found.jacobian, self.derivatives.step)).any():
            raise InputError(findings.REDUNDANT())
        return found[regular]
