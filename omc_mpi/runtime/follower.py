"""Any rank's part in a run: set up from rank 0's briefing, then work on orders."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from omc_mpi.checkpoint.crashes import Crashes, Trace, tracing
from omc_mpi.inference.stages import Setup, Transform
from omc_mpi.methods import method_class
from omc_mpi.model.model import Model
from omc_mpi.numerics.sequences import Points
from omc_mpi.runtime.job import Job
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Stopper
from omc_mpi.runtime.process.threads import Threads
from omc_mpi.runtime.work.helping import Helper
from omc_mpi.runtime.work.orders import Order
from omc_mpi.runtime.work.team import Recruitment
from omc_mpi.runtime.work.worker import Worker
from omc_mpi.simulation.checks.differences import Differences
from omc_mpi.simulation.checks.preflight import Preflight
from omc_mpi.simulation.evaluation.delegation import Request
from omc_mpi.simulation.evaluation.evaluator import Monitor
from omc_mpi.simulation.tracing.tracer import Instrument


@dataclass(frozen=True)
class Briefing:
    method: str
    points: Points
    checks: Preflight
    folder: Path | None
    crashes: Crashes
    dynamic: bool


@contextlib.contextmanager
def working(job: Job, briefing: Briefing, comm: Communicator, stopper: Stopper) -> Iterator[tuple[Worker, Trace]]:
    job, differences = job.with_method(briefing.method), Differences(job.model.prior, briefing.checks.resolution)
    model = job.model._keeping(briefing.checks.kept)
    setup = Setup(model, job.settings.for_method(), briefing.points, differences, table=job.table)
    method = method_class(job.settings.method)(setup)
    with tracing(briefing.folder, briefing.crashes) as trace:
        yield Worker(method, comm, stopper, trace, briefing.checks.seconds_per_call), trace


def follow(job: Job, comm: Communicator, stopper: Stopper) -> Any:
    """Work until rank 0 sends something other than an order or a request, and return that."""
    Threads()  # Only for the limit that it may set.
    helper = Helper(comm, stopper, Monitor(), lambda _: (job.model, None))  # With the model's checks.
    while isinstance(message := comm.receive(), Recruitment | Request):
        helper.serve(message)
    if not isinstance(message, Briefing):
        return message
    if message.dynamic:
        comm.open_counter()
    with working(job, message, comm, stopper) as (worker, trace):
        helper = Helper(comm, stopper, trace, partial(_simulated_under, worker.method.setup))
        while isinstance(message := comm.receive(from_any_rank=True), Order | Recruitment | Request):
            if isinstance(message, Order):
                comm.report(worker.work(message, comm.is_recalled))
            else:
                helper.serve(message)
    return message


def _simulated_under(setup: Setup, transform: Transform | None) -> tuple[Model, Instrument | None]:
    if transform:
        setup = transform.apply(setup)
    return setup.model, setup.tracer
