"""A rank with no task of its own makes simulations for one that has. The owner counts and saves them."""

from collections.abc import Callable

import numpy as np

from omc_mpi.inference.stages import Transform
from omc_mpi.model.model import Model
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.work.guarding import Guard
from omc_mpi.runtime.work.team import Recruitment
from omc_mpi.simulation.evaluation.delegation import Answers, Request
from omc_mpi.simulation.evaluation.evaluator import Evaluator, Monitor
from omc_mpi.simulation.tracing.tracer import Instrument

Transforming = Callable[[Transform | None], tuple[Model, Instrument | None]]
"""What to simulate in a stage with this transform."""


class Helper:
    def __init__(self, comm: Communicator, stopper: Stopper, monitor: Monitor, transforming: Transforming) -> None:
        self._comm, self._guard, self._monitor, self._transforming = comm, Guard(stopper), monitor, transforming
        self._owner: int
        self._model: Model
        self._tracer: Instrument | None

    def serve(self, message: Recruitment | Request) -> None:
        if isinstance(message, Recruitment):
            self._owner = message.owner
            self._model, self._tracer = self._transforming(message.transform)
        else:
            self._comm.answer(self._owner, (self._run(message), self._guard.seconds))

    def _run(self, request: Request) -> Answers:
        count = len(request.theta)
        functions = self._guard.functions(self._model, self._tracer)
        answers = Answers(functions[request.function].misses(count), np.zeros(count, bool))
        evaluator = Evaluator(self._model, functions, request.u_index, monitor=self._monitor)
        try:
            with self._guard.watching():
                evaluator.serve_for_another(request, answers)
        except Interrupted:
            answers.broken_off = True
        return answers
