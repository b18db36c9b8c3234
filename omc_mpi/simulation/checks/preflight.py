"""The handful of simulations that a run makes first, to refuse a bad model before any work."""

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.model import Model
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.simulation.calling.binding import model_functions
from omc_mpi.simulation.calling.function import JACOBIAN, SIMULATE
from omc_mpi.simulation.checks import slopes
from omc_mpi.simulation.checks.keeping import KeptWatch
from omc_mpi.simulation.checks.noiseless import NoiseWatch
from omc_mpi.simulation.checks.repeatability import global_generators, require_same, require_unmoved
from omc_mpi.simulation.checks.resolution import is_double_precision, measure_resolution, misfit, towards_the_data
from omc_mpi.simulation.evaluation.delegation import Team
from omc_mpi.simulation.evaluation.evaluator import Evaluator, Monitor
from omc_mpi.simulation.evaluation.failure import Failure
from omc_mpi.simulation.external.simulator import ProgramFailed

POINTS = 2
FURTHER_POINTS = 8
"""For a simulator that is coarse or discrete: its outputs can repeat by chance, and its precision varies."""
LADDERS = 3
DISAGREEMENT = 30.0
"""The resolution at one point is believed up to this many times that at the next."""
MAX_TRIES = 200
PATIENCE_SECONDS = 10.0
LEAST_TRIES = 8
MISSHAPEN_TRIES = 4
"""A solver that gives up early returns too few numbers, but only at some θ."""
ONLY_ROW = np.zeros(1, int)
OUR_FRAME = re.compile(rf'  File "{re.escape(str(Path(__file__).parents[2]))}.(?!problems).*\n(    .*\n)*')

Point = tuple[Array, Array, Array]
"""θ, u and the statistics there."""
Simulate = Callable[..., Array]
"""The statistics at `theta` and `u`."""


@dataclass(frozen=True)
class Preflight:
    """What the first simulations showed. It is saved, and its points are simulated again on resuming."""

    theta: Array
    u: Array
    statistics: Array
    resolution: Array
    """Per parameter, the change that is lost in the simulator's rounding; 0 for double precision."""
    seconds_per_call: float
    simulations: int
    derivatives: int
    jacobians: Array | None = None
    """The model's own at the points, if it has them."""
    noiseless: bool = False
    """Whether the statistics were seen not to depend on the simulator's second argument."""
    raw_size: int | None = None
    """The number of values in the simulator's raw data, if that was the same at every call."""
    kept: dict[str, Array] = field(default_factory=dict)
    """The values that the run keeps, with a row for each of the points."""


class Host(Monitor):
    """Whoever has the checks made. A run's own lends them its ranks, and saves their work."""

    def team_for(self, seconds_per_call: float) -> Team | None:
        """Help with the finite differences and the further points."""
        return None

    def take_over(self, evaluator: Evaluator, watch: NoiseWatch, first_statistics: Array) -> None:
        """The simulator has worked and repeated itself. All further calls may be answered from a journal."""

    def before_measuring(self, evaluator: Evaluator) -> None:
        """The simulator is coarse, and to measure that takes dozens of calls for each parameter."""


def open_evaluator(model: Model, budget: int | None = None, monitor: Monitor | None = None) -> Evaluator:
    """An evaluator for single simulations outside the driver."""
    allowance = None if budget is None else np.array([budget])
    return Evaluator(model, model_functions(model), ONLY_ROW, allowance=allowance, monitor=monitor)


def preflight(model: Model, seed: int, budget: int | None = None, host: Host | None = None) -> Preflight:
    host = host or Host()
    kept_watch = KeptWatch(model, model.keep, strict=True)
    watch = NoiseWatch(kept_watch.model)
    evaluator = open_evaluator(watch.model, budget, host)
    draws = _WorkingDraws(model, evaluator, seed)
    points, generators = _first_points(evaluator, draws)
    theta, u, statistics = _columns(points)
    again, seconds = _repeat(model, evaluator, theta, u)
    require_unmoved(generators)
    require_same(statistics, again, vectorized=model.vectorized)
    kept = kept_watch.latest(len(theta))
    host.take_over(evaluator, watch, again)

    differencing = partial(_simulate_as_team, evaluator, watch, host.team_for(seconds))
    resolution = np.zeros(model.prior.dim) if model.resolution is None else model.resolution
    jacobians = None
    if evaluator.offers(JACOBIAN):
        jacobians = _tested_jacobians(model, evaluator, differencing, theta, u, again)
    elif model.resolution is None:
        resolution = _resolution(model, evaluator, differencing, points, draws, watch, host)
    noiseless = watch.suspicious and _ignores_u(evaluator, seed, points, draws)
    return Preflight(
        theta=theta,
        u=u,
        statistics=again,
        resolution=resolution,
        seconds_per_call=seconds,
        simulations=int(evaluator.spent[0] + evaluator.repeats[0]),
        derivatives=int(evaluator.derivatives[0]),
        jacobians=jacobians,
        noiseless=noiseless,
        raw_size=watch.raw_size,
        kept=kept,
    )


def _first_points(evaluator: Evaluator, draws: Iterator[Point]) -> tuple[list[Point], dict[str, Any]]:
    """Also the states of the global generators after the last of them."""
    points = []
    for point in islice(draws, POINTS):
        points.append(point)
        generators = global_generators()
    if not points:
        raise _failing(evaluator, f"The simulator failed at all {evaluator.spent[0]} draws from the prior")
    return points, generators


def _ignores_u(evaluator: Evaluator, seed: int, points: list[Point], draws: Iterator[Point]) -> bool:
    """At further points too, since a simulator may draw only in a part of the prior."""
    stream = Stream(seed, "preflight other u")
    for number, (theta, u, statistics) in enumerate(chain(points, islice(draws, FURTHER_POINTS))):
        other_u = stream.uniform(np.array([number]), len(u))
        if not np.array_equal(_simulate(evaluator, theta[None], other_u)[0], statistics):
            return False
    return True


def _columns(points: list[Point]) -> Iterator[Array]:
    return map(np.array, zip(*points, strict=True))


def _repeat(model: Model, evaluator: Evaluator, theta: Array, u: Array) -> tuple[Array, float]:
    """The statistics, now in one batch; and the seconds that each simulation took."""
    began = time.perf_counter()
    statistics = _simulate(evaluator, theta, u)
    seconds = (time.perf_counter() - began) / len(theta)
    if evaluator.repeats[0]:
        raise _unbatched(model, theta, u)
    return statistics, seconds


def _tested_jacobians(
    model: Model, evaluator: Evaluator, differencing: Simulate, theta: Array, u: Array, statistics: Array
) -> Array:
    evaluator.failure = None
    prior = model.prior
    jacobians = evaluator.derivative(JACOBIAN, np.zeros(len(theta), int), theta, u)
    if np.isnan(jacobians).all():
        raise _failing(evaluator, "The model's jacobian fails where its simulator works")
    inwards = prior.bending_length(theta) * prior.inwards(theta)

    def secants(steps: Array) -> Array:
        moved = (theta[:, None] + steps[:, None] * np.eye(prior.dim)).reshape(-1, prior.dim)
        around = differencing(moved, u.repeat(prior.dim, axis=0)).reshape(len(theta), prior.dim, -1)
        return (around - statistics[:, None]) / model.scale / steps[:, :, None]

    claimed = jacobians.swapaxes(1, 2)
    slopes.require_true_jacobians(
        prior, claimed, secants(slopes.SHORT * inwards), lambda: secants(slopes.LONG * inwards)
    )
    return jacobians


def own_traceback(failure: Failure) -> str:
    """What went wrong, without the frames of this package."""
    if failure.error.startswith(ProgramFailed.__name__):
        return failure.error
    trace = OUR_FRAME.sub("", failure.traceback)
    return trace.rstrip() if '  File "' in trace else failure.error


class _WorkingDraws(Iterator[Point]):
    """Draws from the prior at which the simulator works, for as long as it is worth looking."""

    def __init__(self, model: Model, evaluator: Evaluator, seed: int) -> None:
        self._model = model
        self._evaluator = evaluator
        self._seed = seed
        self._began = time.monotonic()
        self._tried = 0
        self._failed = 0
        self._misshapen = 0
        self._has_given_up = False

    def __next__(self) -> Point:
        for point in self.take(1, partial(_simulate, self._evaluator)):
            return point
        raise StopIteration

    def take(self, count: int, simulate: Simulate) -> list[Point]:
        """The same as one by one, with the same simulations, in as few requests as that allows."""
        points: list[Point] = []
        while len(points) < count and self._tried < MAX_TRIES and not self._has_given_up:
            size = min(count - len(points), MAX_TRIES - self._tried, max(LEAST_TRIES - self._failed, 1))
            points += self._try(size, simulate)
        return points

    def _try(self, size: int, simulate: Simulate) -> list[Point]:
        prior = self._model.prior
        draws = self._tried + np.arange(size)
        spread = partial(Stream(self._seed, "preflight theta").spread, ONLY_ROW, prior.dim)
        theta = np.vstack([prior.draw(spread(draw)) for draw in draws[:, None]])
        u = Stream(self._seed, "preflight u").uniform(draws, self._model.u_dim or 1)
        self._evaluator.failure = None
        statistics = simulate(theta, u)
        works = np.isfinite(statistics).all(axis=1)
        self._tried += size
        if not works.all():
            self._note_failures(int(np.sum(~works)))
        return list(zip(theta[works], u[works], statistics[works], strict=True))

    def _note_failures(self, count: int) -> None:
        failure = self._evaluator.failure
        self._failed += count
        self._misshapen += bool(failure and failure.wrong_shape)
        is_slow = self._failed >= LEAST_TRIES and time.monotonic() - self._began > PATIENCE_SECONDS
        self._has_given_up = is_slow or self._misshapen == self._tried == MISSHAPEN_TRIES


def _further_points(
    model: Model, evaluator: Evaluator, as_team: Simulate, draws: _WorkingDraws, watch: NoiseWatch
) -> list[Point]:
    """Each is simulated twice. A vectorised simulator gets them singly and then together, which must be the same."""
    if model.vectorized or not watch.has_seen_enough:
        points = list(islice(draws, FURTHER_POINTS))
    else:
        points = draws.take(FURTHER_POINTS, as_team)
    if points:
        theta, u, statistics = _columns(points)
        again = _simulate(evaluator, theta, u) if model.vectorized else as_team(theta, u)
        require_same(statistics, again, vectorized=model.vectorized)
    return points


def _resolution(
    model: Model,
    evaluator: Evaluator,
    differencing: Simulate,
    points: list[Point],
    draws: _WorkingDraws,
    watch: NoiseWatch,
    host: Host,
) -> Array:
    theta, u, statistics = min(points, key=lambda point: misfit(model, point[2]))
    if is_double_precision(model, partial(differencing, u=u), theta, statistics):
        return np.zeros(model.prior.dim)
    host.before_measuring(evaluator)
    further = _further_points(model, evaluator, differencing, draws, watch)
    # The precision that matters is the one near the data.
    nearest, *others = sorted(points + further, key=lambda point: misfit(model, point[2]))[:LADDERS]
    theta, u, statistics = nearest
    theta, statistics = towards_the_data(model, partial(_simulate, evaluator, u=u), theta, statistics)
    return _confirmed_resolution(model, differencing, [(theta, u, statistics), *others])


def _confirmed_resolution(model: Model, differencing: Simulate, points: list[Point]) -> Array:
    """From the first point that shows a slope. A kink can pass for rounding, but not at the next point too."""
    nearest, second = np.full((2, model.prior.dim), np.nan)
    for theta, u, statistics in points:
        which = np.flatnonzero(np.isnan(second) & (nearest != 0))
        if len(which):
            found = measure_resolution(model, partial(differencing, u=u), theta, statistics, which)
            new = np.isnan(nearest[which])
            nearest[which[new]] = found[new]
            second[which[~new]] = found[~new]
    return np.nan_to_num(np.fmin(nearest, DISAGREEMENT * second))


def _simulate(evaluator: Evaluator, theta: Array, u: Array) -> Array:
    """With one u for each row of θ, or one for all."""
    statistics = evaluator.statistics(np.zeros(len(theta), int), theta, np.broadcast_to(u, (len(theta), u.shape[-1])))
    if evaluator.paused[0]:
        raise InputError("--budget does not even cover the checks of the model. Raise it.")
    return statistics


def _simulate_as_team(evaluator: Evaluator, watch: NoiseWatch, team: Team | None, theta: Array, u: Array) -> Array:
    """The watch cannot see the helpers' calls. So that ranks change no verdict, it sees none of these."""
    evaluator.team = team
    with watch.looking_away():
        statistics = _simulate(evaluator, theta, u)
    evaluator.team = None
    return statistics


def _failing(evaluator: Evaluator, what: str) -> InputError:
    if evaluator.failure is None:
        return InputError("The prior's own draws lie outside its support. Make its from_unit and logpdf agree.")
    if evaluator.failure.wrong_shape:
        return InputError(f"The model's {evaluator.failure.error.partition(': ')[2]}")
    return InputError(f"{what}. At θ = {evaluator.failure.theta}:\n{own_traceback(evaluator.failure)}")


def _unbatched(model: Model, theta: Array, u: Array) -> InputError:
    """The evaluator hides the error of a batch whose rows work singly, so raise it again."""
    cause = "an error that does not come every time"
    try:
        model_functions(model)[SIMULATE].evaluate(theta.copy(), u.copy())
    except Exception as error:
        cause = f"{type(error).__name__}: {error}"
    return InputError(
        f"The simulator works for one row but not for {len(theta)}, although vectorized=True ({cause}). "
        "Make it take θ of shape (n, Dθ) and u of shape (n, u_dim), or leave out vectorized."
    )
