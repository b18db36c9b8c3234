"""A rank with no task of its own makes simulations for one that has. The owner counts and saves them."""

from collections.abc import Callable

import numpy as np

from omc_mpi.inference.stages import View
from omc_mpi.model.model import Model
from omc_mpi.runtime.process.communicator import Communicator
from omc_mpi.runtime.process.stopping import Interrupted, Stopper
from omc_mpi.runtime.work.guarding import Guard
from omc_mpi.runtime.work.team import Recruitment
from omc_mpi.simulation.evaluation.delegation import Answers, Errand
from omc_mpi.simulation.evaluation.evaluator import Evaluator, Monitor


class Helper:
    def __init__(
        self, comm: Communicator, stopper: Stopper, monitor: Monitor, model_through: Callable[[View | None], Model]
    ) -> None:
        self._comm, self._guard, self._monitor, self._model_through = comm, Guard(stopper), monitor, model_through
        self._owner: int
        self._model: Model

    def serve(self, message: Recruitment | Errand) -> None:
        if isinstance(message, Recruitment):
            self._owner, self._model = message.owner, self._model_through(message.view)
        else:
            self._comm.answer(self._owner, (self._run(message), self._guard.seconds))

    def _run(self, errand: Errand) -> Answers:
        count, functions = len(errand.theta), self._guard.functions(self._model)
        answers = Answers(np.full((count, *functions[errand.function].shape), np.nan), np.zeros(count, bool))
        try:
            with self._guard.watching():
                Evaluator(self._model, functions, errand.u_index, monitor=self._monitor).run_errand(errand, answers)
        except Interrupted:
            answers.broken_off = True
        return answers
