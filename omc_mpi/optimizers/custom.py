"""The user's own optimiser: a function that is given one `Search` at a time."""

import contextlib
import inspect
import traceback
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError, RunError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array, row_norm
from omc_mpi.optimizers.base import Goal, Optimizer, Searches
from omc_mpi.optimizers.objective import Objective
from omc_mpi.optimizers.searching import generator, targets, try_points
from omc_mpi.results.status import Status


class _Over(BaseException):
    """Unwinds the user's optimiser, through any `except Exception` of its own."""


class Search:
    """What an optimiser of your own is given: one start of one particle. The best θ that was simulated is its result.

    Its methods do not return once a θ is within ε or the simulations have run out.

    Attributes:
        start: The θ to begin at. It has been simulated already, and asking again is free.
        lower: The least values in the prior's support, which may be infinite.
        upper: The greatest, likewise.
        scale: Each parameter's spread under the prior.
    """

    def __init__(self, objective: Objective, searches: Searches, row: int, target: float) -> None:
        prior = objective.prior
        self.start = searches.theta[row].copy()
        self.scale = prior.scale.copy()
        self.lower = np.where(np.isfinite(prior.lower), prior.clip(prior.lower), prior.lower)
        self.upper = np.where(np.isfinite(prior.upper), prior.clip(prior.upper), prior.upper)
        self._objective = objective
        self._searches = searches
        self._rows = np.array([row])
        self._target = target
        self._known = {self.start.tobytes(): searches.residual[row].copy()}
        self._missed = False

    @cached_property
    def rng(self) -> np.random.Generator:
        """The only random numbers that an optimiser may use."""
        return generator(self._objective, self._rows[0])

    def residuals(self, theta: ArrayLike) -> Array:
        """(f(θ, u) - y) / scale at `theta`. NaN outside the prior's support, or where the simulator fails."""
        point = self._point(theta)
        if point.tobytes() not in self._known:
            self._end_unless_open(cost=1)
            residual = try_points(self._objective, self._searches, self._rows, point[None])[0]
            self._known[point.tobytes()] = residual
            self._missed |= bool(np.isnan(residual[0]))
            self._end_unless_open(cost=0)
        return self._known[point.tobytes()].copy()

    def distance(self, theta: ArrayLike) -> float:
        """The length of `residuals` at `theta`; infinite where they are NaN."""
        return float(row_norm(self.residuals(theta)))

    def jacobian(self, theta: ArrayLike) -> Array:
        """The derivatives of `residuals` at `theta`, one row a statistic: the model's own, or finite differences."""
        point = self._point(theta)
        searches = self._searches
        rows = self._rows
        residual = self.residuals(point)
        self._end_unless_open(cost=self._objective.jacobian_cost)
        if np.array_equal(point, searches.theta[rows[0]]):
            searches.differentiate(self._objective, rows)  # The weight may need this very one.
            jacobian = searches.jacobian[rows[0]]
        else:
            jacobian = self._objective.jacobians(rows, point[None], residual[None])[0]
        self._missed |= bool(np.isnan(jacobian).any())
        return jacobian.T.copy()

    def _point(self, theta: ArrayLike) -> Array:
        point = np.array(theta, float).ravel()
        if point.shape != self.start.shape:
            raise ValueError(f"θ has {point.size} values, but the model has {self.start.size} parameters.")
        return point

    def _end_unless_open(self, *, cost: int) -> None:
        if not len(self._searches.still_open(self._objective, self._rows, self._target, cost=cost)):
            raise _Over


class Custom(Optimizer):
    def __init__(self, function: Callable[[Search], Any]) -> None:
        self._function = function

    def check(self, model: Model) -> None:
        try:
            with contextlib.suppress(ValueError):  # Compiled functions may have no signature.
                inspect.signature(self._function).bind(None)
        except TypeError as error:
            raise InputError(
                f"An optimizer of your own is called as optimizer(search), which this one refuses ({error}). "
                "Wrap it in a function of one argument, as examples/least_squares.py does."
            ) from None

    def minimise(self, objective: Objective, searches: Searches, goal: Goal) -> None:
        target = targets(searches, goal)
        for row in searches.having(Status.SEARCHING):
            with contextlib.suppress(_Over):
                self._run(Search(objective, searches, row, target[row]))
                searches.status[row] = Status.STALLED

    def _run(self, search: Search) -> None:
        search._end_unless_open(cost=1)
        try:
            result = self._function(search)
            if result is not None:
                search.residuals(getattr(result, "x", result))
        except Exception as error:
            # Few optimisers survive NaN, and the failed simulation behind it is reported already.
            if not search._missed:
                raise RunError(
                    f"Your optimizer failed, starting from θ = {search.start.tolist()}:\n{traceback.format_exc()}"
                ) from error
        search._end_unless_open(cost=0)
