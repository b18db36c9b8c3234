"""`Model`: a simulator, its priors and the data."""

import copy
import operator
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import flatten
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_JACOBIAN_ENTRIES, MAX_STATISTICS, MAX_U_DIM, parse_epsilon


class NamedSimulator(ABC):
    """A simulator that must be told the parameters' names."""

    @abstractmethod
    def _for_model(self, names: tuple[str, ...], u_dim: int | None, vectorized: bool) -> Callable[..., Any]: ...


class Model:
    """A simulator with its priors and the observed statistics.

    Args:
        simulate: `simulate(theta, u)` returns the statistics, and the same ones for the same arguments.
        priors: Each parameter's name and distribution, in θ's order. A tuple of names takes a joint distribution.
        observed: The observed statistics. A mapping also names them, singly or as series.
        u_dim: The length of u. With `None` the call is `simulate(theta, rng)`.
        vectorized: Whether `simulate` takes `(n, Dθ)` and `(n, u_dim)` and returns `(n, Dy)`.
        scale: One number, or one per statistic, that divides the residual.
        jacobian: A function like `simulate` that returns `(Dy, Dθ)`, or "jax". Finite differences otherwise.
        resolution: Per parameter, the change that is lost in the simulator's rounding. It sets the steps of finite
            differences, and is measured if not given. 0 stands for double precision.
        proposal: Distributions, given like `priors`, for `--method importance` to draw from.
        epsilon: The ε rounds of a run that gives none.
        truth: The parameters' values where they are known, by name or in θ's order. Plots mark them.
        name: Names the model in logs and files.
    """

    def __init__(
        self,
        simulate: Callable[..., Any],
        priors: Mapping[Any, Any],
        observed: ArrayLike | Mapping[str, ArrayLike],
        u_dim: int | None = None,
        *,
        vectorized: bool = False,
        scale: ArrayLike = 1.0,
        jacobian: Callable[..., Any] | str | None = None,
        resolution: ArrayLike | Mapping[str, float] | None = None,
        proposal: Mapping[Any, Any] | None = None,
        epsilon: float | Sequence[float] | None = None,
        truth: ArrayLike | Mapping[str, float] | None = None,
        name: str | None = None,
    ) -> None:
        if not callable(simulate):
            raise InputError(f"simulate must be a function of (theta, u), not {simulate!r}.")
        if u_dim is not None and not _is_count(u_dim, MAX_U_DIM):
            raise InputError(f"u_dim must be a whole number from 1 to {MAX_U_DIM:,}, or None, not {u_dim!r}.")
        if vectorized and u_dim is None:
            raise InputError("A vectorized simulator needs u_dim, the length of one particle's u.")
        if not (jacobian is None or callable(jacobian) or (isinstance(jacobian, str) and jacobian == "jax")):
            raise InputError(f"jacobian must be a function of (theta, u) or 'jax', not {jacobian!r}.")
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}.")
        self.prior = Prior(priors)
        if isinstance(simulate, NamedSimulator):
            simulate = simulate._for_model(self.prior.names, u_dim, vectorized)
        self.simulate = simulate
        self.statistic_names: tuple[str, ...] | None
        self.statistic_names, values = flatten(observed) if isinstance(observed, Mapping) else (None, observed)
        self.observed = _finite("observed", values, self.statistic_names)
        if self.prior.dim * len(self.observed) > MAX_JACOBIAN_ENTRIES:
            raise InputError(
                f"{self.prior.dim:,} parameters × {len(self.observed):,} statistics is past the limit of "
                f"{MAX_JACOBIAN_ENTRIES:,} entries in a Jacobian. Summarise the data in fewer statistics."
            )
        self.u_dim = None if u_dim is None else int(u_dim)
        self.vectorized = bool(vectorized)
        self.scale = _scale(scale, len(self.observed))
        self.jacobian = jacobian
        self.resolution = None if resolution is None else _resolution(resolution, self.prior)
        self.proposal = None if proposal is None else _proposal(proposal, self.prior)
        self.epsilon = None if epsilon is None else parse_epsilon(epsilon)
        self.truth = None if truth is None else _per_parameter("truth", truth, self.prior.names)
        self.name = name

    def _with_observed(self, observed: ArrayLike) -> "Model":
        model = copy.copy(self)
        model.observed = _finite("observed", observed, self.statistic_names)
        if len(model.observed) != len(self.observed):
            raise InputError(f"observed has {len(model.observed)} values; the model has {len(self.observed)}.")
        if not np.array_equal(model.observed, self.observed):
            model.truth = None  # It was the truth behind other data.
        return model


def _is_count(value: Any, most: int) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and 0 < int(value) <= most


def _finite(keyword: str, values: Any, names: tuple[str, ...] | None = None) -> Array:
    size = values.size if isinstance(values, np.ndarray) else operator.length_hint(values)
    if size > MAX_STATISTICS:
        raise InputError(f"{keyword} has {size:,} values; the limit is {MAX_STATISTICS:,}.")
    try:
        if np.iscomplexobj(values):
            raise TypeError("split complex ones into their two parts")
        numbers: Array = np.atleast_1d(np.squeeze(np.ma.filled(np.ma.array(values, float, copy=True), np.nan)))
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{keyword} must be real numbers: {error}.") from None
    if numbers.ndim != 1 or not 0 < numbers.size <= MAX_STATISTICS:
        raise InputError(f"{keyword} must be a flat list of numbers, but has shape {numbers.shape}.")
    for entry in np.flatnonzero(~np.isfinite(numbers)).tolist():
        label = names[entry] if names and len(names) == len(numbers) else entry
        raise InputError(f"{keyword}[{label!r}] is {numbers[entry]}; every entry must be a finite number.")
    return numbers


def _per_parameter(keyword: str, values: Any, names: tuple[str, ...]) -> Array:
    """One number for each parameter, given by name or in θ's order."""
    if isinstance(values, Mapping):
        if set(values) != set(names):
            raise InputError(f"{keyword} names {list(values)}, but the parameters are {list(names)}.")
        values = [values[name] for name in names]
    numbers = _finite(keyword, values, names)
    if len(numbers) != len(names):
        raise InputError(f"{keyword} has {len(numbers)} values, but the parameters are {list(names)}.")
    return numbers


def _scale(scale: ArrayLike, statistics: int) -> Array:
    numbers = _finite("scale", scale)
    if len(numbers) not in (1, statistics) or (numbers <= 0).any():
        raise InputError(f"scale must be one positive number, or one for each of the {statistics} statistics.")
    return np.broadcast_to(numbers, statistics).copy()


def _resolution(resolution: Any, prior: Prior) -> Array:
    numbers = _per_parameter(
        "resolution", [resolution] * prior.dim if np.isscalar(resolution) else resolution, prior.names
    )
    for name, number, scale in zip(prior.names, numbers, prior.scale, strict=True):
        if not 0 <= number <= scale:
            raise InputError(
                f"The resolution of {name!r} must be from 0 to its prior's scale, {scale:.3g}, not {number}."
            )
    return numbers


def _proposal(distributions: Any, prior: Prior) -> Prior:
    """The proposal with its parameters in θ's order, in whichever order they were given."""
    if isinstance(distributions, Mapping):
        place = {name: number for number, name in enumerate(prior.names)}
        keys = sorted(distributions, key=lambda key: place.get(key[0] if isinstance(key, tuple) and key else key, -1))
        distributions = {key: distributions[key] for key in keys}
    try:
        proposal = Prior(distributions)
    except InputError as error:
        raise InputError(f"proposal is given like priors. {error}") from None
    if proposal.names != prior.names:
        raise InputError(f"proposal names {list(proposal.names)}, but the parameters are {list(prior.names)}.")
    return proposal
