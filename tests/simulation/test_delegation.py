"""An evaluator that hands simulations to helpers answers, counts and reports as one that works alone."""

import numpy as np
import pytest

from omc_mpi import Model
from omc_mpi.priors import Normal
from omc_mpi.simulation.calling.binding import model_functions
from omc_mpi.simulation.evaluation.delegation import Answers
from omc_mpi.simulation.evaluation.evaluator import Evaluator

THETA, U, ROWS = np.linspace(3, -3, 12)[:, None], np.full((12, 1), 0.5), np.zeros(12, int)


class Helpers:
    """Two of them, in this process. The second may be stopped before it begins."""

    def __init__(self, model, stopped):
        self.model, self.stopped = model, stopped

    def laps(self, count, vectorized):
        return [np.array_split(lap, 3) for lap in np.array_split(np.arange(count), 2)]

    def send(self, requests):
        self.answers = [Answers(np.full(each.theta.shape, np.nan), np.zeros(len(each.u), bool)) for each in requests]
        self.answers[1].broken_off = self.stopped
        for request, answers in zip(requests, self.answers, strict=True):
            if not answers.broken_off:
                Evaluator(self.model, model_functions(self.model), request.u_index).serve_for_another(request, answers)

    def gather(self):
        return self.answers


@pytest.mark.parametrize("stopped", [False, True])
@pytest.mark.parametrize("vectorized", [False, True])
def test_helpers_change_no_answer_and_every_call_is_counted(vectorized, stopped):
    def simulate(theta, u):
        simulated.append(len(np.atleast_2d(theta)))
        if (np.abs(theta - 1) < 1).any():
            raise ValueError("too near 1")
        return np.where(theta < -2, np.nan, theta + u)

    model, simulated = Model(simulate, {"x": Normal()}, [0.0], 1, vectorized=vectorized), []
    alone, helped = (
        Evaluator(model, model_functions(model), np.array([7]), journals={}, team=team)
        for team in (None, Helpers(model, stopped))
    )
    expected = alone.statistics(ROWS, THETA, U)
    simulated.clear()
    np.testing.assert_array_equal(helped.statistics(ROWS, THETA, U), expected)
    np.testing.assert_array_equal(helped.journals()["simulate"].values, expected)
    assert helped.spent + helped.repeats == sum(simulated)
    assert (helped.failures, helped.failure) == (alone.failures, alone.failure)
