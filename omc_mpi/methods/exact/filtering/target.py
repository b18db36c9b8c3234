"""The likelihood of a series at each θ, from one particle filter."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from omc_mpi.inference.stages import Setup
from omc_mpi.methods.exact.filtering.filter import Filter
from omc_mpi.methods.exact.filtering.passes import Pass, Requests, first_error
from omc_mpi.methods.exact.scores import SCORE_LIMIT, inside, near_the_limit, theta_at
from omc_mpi.methods.exact.target import MATERIAL_WEIGHT, Target, Weighed
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.rows import ABSENT
from omc_mpi.numerics.streams import Stream
from omc_mpi.numerics.weights import normalise
from omc_mpi.results import findings
from omc_mpi.results.status import Status
from omc_mpi.simulation.evaluation.evaluator import Evaluator


@dataclass
class Filtered(Weighed):
    partial: Array = ABSENT  # (n,): the log likelihood of the times before `reached`.
    reached: Array = ABSENT  # (n,): the time at which all the copies died, or the number of times.
    weakest: Array = ABSENT  # (n,), like the next four: the time at which the copies' weights had the least ESS.
    least_ess: Array = ABSENT
    raised: Array = ABSENT  # The steps of single copies that raised.
    unfinished: Array = ABSENT  # The searches of single copies that did not end.
    cut_short: Array = ABSENT
    surprises: Array = ABSENT  # (n, 2, entries), as `Filter` has them.
    error: Array = ABSENT

    @property
    def surprised(self) -> Array:
        return np.asarray(~np.isnan(self.surprises).all(axis=(1, 2)))


@dataclass(frozen=True, eq=False)
class Likelihood(Pass):
    def needs_path(self, model: Model) -> bool:
        return bool(model._kept.shapes) or len(model._observation.gaps) > 0

    def fields(self, model: Model) -> list[Any]:
        return [
            *((name, float) for name in ("partial", "least_ess")),
            *((name, np.int32) for name in ("reached", "weakest", "unfinished")),
            ("surprises", float, (2, len(self.pins.wave))),
            ("kept", float, (model._kept.width,)),
            ("unobserved", float, (len(model._observation.gaps),)),
        ]

    def run(self, filter_: Filter, record: Array, *, turn: int) -> None:
        try:
            while not filter_.has_ended and filter_.advance():
                pass
        finally:
            record["partial"] = filter_.log_likelihood
            record["reached"] = filter_.copies.index
            for name in ("least_ess", "weakest", "unfinished", "surprises"):
                record[name] = getattr(filter_, name)
        record["kept"] = record["unobserved"] = np.nan  # Stays so if the step of a forecast fails.
        stepper = filter_.copies.stepper
        if filter_.has_ended and stepper.form and self.needs_path(stepper.model):
            path = filter_.path()
            record["kept"] = [*path.ravel()[stepper.form.kept], 0.0][: len(record["kept"])]
            record["unobserved"] = stepper.form.statistics(path)[stepper.model._observation.gaps]


@dataclass(frozen=True)
class FilterTarget(Target[Filtered]):
    """A point is the scores of θ. Its stages must run under a `Likelihood`."""

    copies: int
    passes: float  # The most simulations for each copy.
    times: int  # Up to the last reading.
    gives = Filtered

    @property
    def transform(self) -> None:
        return None

    def parameter_axes(self, parameters: int) -> Array:
        return np.eye(parameters)

    def estimate(self, setup: Setup, evaluator: Evaluator, points: Array) -> Filtered:
        theta = theta_at(setup.model.prior, points)
        seed = Stream(setup.settings.seed, f"filter {self.label}").uniform(evaluator.tasks, 1)[:, 0]
        limit = math.ceil(self.copies * self.passes)
        requests = Requests.alike(seed, copies=self.copies, limit=limit, turn=evaluator.tasks)
        records = evaluator.statistics(np.arange(len(points)), theta, requests.to_records())
        records["surprises"][records["failed"]] = np.nan
        lived = (records["reached"] >= self.times) & inside(points)
        return Filtered.of(
            {name: records[name] for name in records.dtype.names or ()},
            theta=theta[:, None],
            distance=np.where(lived, 0.0, np.inf)[:, None],
            status=np.where(lived, Status.ACCEPTED, Status.UNREACHABLE).astype(np.int8)[:, None],
            log_likelihood=np.where(lived, records["partial"], -np.inf)[:, None],
            point=points,
        )

    def doubts(self, rows: Filtered) -> Iterator[findings.Finding]:
        extreme = rows.share(near_the_limit(rows.point))
        if extreme > MATERIAL_WEIGHT:
            yield findings.CUT_OFF(share=extreme, reach=SCORE_LIMIT)
        surprised = rows.share(rows.surprised)
        if surprised > MATERIAL_WEIGHT:
            yield findings.READING_STRAYED(share=surprised)
        lost_copies = normalise(rows.point_log_weights) @ rows.unfinished / self.copies
        unknown = min(lost_copies + rows.cut_short.mean(), 1.0)
        if unknown > MATERIAL_WEIGHT:
            yield findings.UNINVERTED(share=unknown)
        raised = rows.raised > 0
        if raised.any():
            yield findings.STEP_RAISED(count=int(raised.sum()), size=len(rows), error=first_error(rows.error))
