"""`Model`: a simulator, its priors and the data."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from omc_mpi.errors import InputError
from omc_mpi.model import kept, keywords
from omc_mpi.model.data.observation import Observation
from omc_mpi.model.data.reading import observation_from
from omc_mpi.model.priors.prior import Prior
from omc_mpi.model.steps import Steps
from omc_mpi.numerics.arrays import Array
from omc_mpi.settings import MAX_JACOBIAN_ENTRIES, MAX_U_DIM, parse_epsilon

NO_SIMULATOR = (
    "The model's simulate is None, so it can only learn from a table: give --simulations FILE, with no --budget and no "
    "--predictive. For anything else, simulate must be a function of (theta, rng)."
)


class NamedSimulator(ABC):
    """A simulator that must be told the parameters' names. It takes θ by name, as `named=True` gives it."""

    draws_noise: bool
    """Whether it passes its second argument on."""

    @abstractmethod
    def _for_model(
        self, prior: Prior, observation: Observation, u_dim: int | None, vectorized: bool
    ) -> Callable[..., Any]: ...


def no_simulator(theta: Any, noise: Any) -> Any:
    """Stands in for `simulate=None`."""
    raise InputError(NO_SIMULATOR)


class Model:
    """A simulator with its priors and the observed data.

    Args:
        simulate: The simulator. `simulate(theta, rng)` takes the parameters and a NumPy `Generator`, and returns
            statistics like `observed`. The same arguments must always give the same result. A series with a hidden
            state is best given as `Steps`. It may be `None` for a run that learns from a table of `simulations` alone.
        priors: Each parameter's name and distribution, in θ's order. A tuple of names takes a joint distribution.
            A distribution may be discrete; one with array arguments is a vector; a number or an array is fixed.
        observed: The observed statistics: an array, a dict, or a pandas or xarray object. Where they have labels,
            the simulator's output is matched to them.
        u_dim: If given, the call is `simulate(theta, u)`, where u holds this many uniform numbers, each strictly
            between 0 and 1.
        named: Whether `simulate`, `jacobian`, `constraint` and `derived` take θ as a dict by name, fixed values
            included. Otherwise θ is a flat array of the free parameters.
        constraint: A function of one θ that says whether it is possible, as a bool or an array of them that must
            all hold. The prior is cut to where it is, and the simulator is never called outside.
        summarize: A function from one set of raw data to statistics. `simulate` and `observed` then give raw data.
        keep: Names of entries of the simulator's output dict that `observed` lacks, such as each subject's effect.
            Their posterior, given the data, joins the table, the plots, the file and `Posterior.extras`. That takes
            the method `exact`, with readings that are draws of their own; any other run warns, and leaves them out.
        derived: A function that takes θ as `simulate` does, and returns a dict of numbers or arrays, such as a
            half-life. They join the table, the plots, the file and `Posterior.extras`, and cost no simulations.
        missing: With "refuse", a NaN, masked or empty entry of `observed` is an error. "skip" leaves it out of the fit.
        vectorized: Whether `simulate` takes n particles at once, as arrays `(n, parameters)` and `(n, u_dim)`, and
            returns `(n, statistics)`. Rows must not affect each other.
        scale: Divides the differences from the data before the distance is taken, and so gives ε its units. It is
            one number, or one for each statistic or named series. Without it, an automatic ε is in units of each
            statistic's noise, and a given one in the statistics' own.
        jacobian: A function like `simulate` that returns the derivatives, `(statistics, parameters)`; or "jax", to
            have JAX work them out. Finite differences are used otherwise.
        resolution: The change in each parameter that is lost in the simulator's rounding, in the parameter's own
            units. It sets the steps of finite differences, and is measured if not given. 0 means double precision.
        proposal: Distributions, given like `priors`, for `--method importance` to draw from.
        epsilon: The tolerance, or falling tolerances, of a run that gives none. It makes `omc` the default method.
        truth: The parameters' values where they are known, by name or in θ's order. Plots mark them, unless a run
            replaces the data.
        name: Names the model in logs and files. By default it is named after its file.
    """

    def __init__(
        self,
        simulate: Callable[..., Any] | None,
        priors: Mapping[Any, Any],
        observed: Any,
        u_dim: int | None = None,
        *,
        named: bool = False,
        constraint: Callable[[Any], Any] | None = None,
        summarize: Callable[[Any], Any] | None = None,
        keep: Sequence[str] = (),
        derived: Callable[[Any], Mapping[str, Any]] | None = None,
        missing: str = "refuse",
        vectorized: bool = False,
        scale: Any = None,
        jacobian: Callable[..., Any] | str | None = None,
        resolution: ArrayLike | Mapping[str, float] | None = None,
        proposal: Mapping[Any, Any] | None = None,
        epsilon: float | Sequence[float] | None = None,
        truth: ArrayLike | Mapping[str, Any] | None = None,
        name: str | None = None,
    ) -> None:
        simulate = no_simulator if simulate is None else simulate
        if not callable(simulate):
            raise InputError(f"simulate must be a function of (theta, rng), or of (theta, u), not {simulate!r}.")
        if isinstance(simulate, Steps) and (u_dim is not None or vectorized):
            raise InputError("Steps draws from rng, so leave out u_dim. Give vectorized=True to Steps, not to Model.")
        if u_dim is not None and not _is_count(u_dim, MAX_U_DIM):
            raise InputError(f"u_dim must be a whole number from 1 to {MAX_U_DIM:,}, or None, not {u_dim!r}.")
        if vectorized and u_dim is None:
            raise InputError("A vectorized simulator needs u_dim, the length of one particle's u.")
        if not (jacobian is None or callable(jacobian) or (isinstance(jacobian, str) and jacobian == "jax")):
            raise InputError(f"jacobian must be a function of (theta, u) or 'jax', not {jacobian!r}.")
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, not {name!r}.")
        if not (constraint is None or callable(constraint)):
            raise InputError(f"constraint must be a function of θ that returns True or False, not {constraint!r}.")
        if not (summarize is None or callable(summarize)):
            raise InputError(f"summarize must be a function from raw data to statistics, not {summarize!r}.")
        if not (derived is None or callable(derived)):
            raise InputError(
                'derived must be a function of θ that returns a dict, such as lambda theta: {"ratio": theta[0] / '
                f"theta[1]}}, not {derived!r:.80}."
            )
        if not (isinstance(missing, str) and missing in ("refuse", "skip")):
            raise InputError(f'missing must be "refuse" or "skip", not {missing!r}.')
        self.prior = Prior(priors, constraint, named=bool(named))
        observation = Observation(observed, summarize, skips=missing == "skip")
        if isinstance(simulate, NamedSimulator):
            simulate = simulate._for_model(self.prior, observation, u_dim, vectorized)
        self.simulate: Callable[..., Any] = simulate
        self.derived = derived
        self.u_dim = None if u_dim is None else int(u_dim)
        self.vectorized = bool(vectorized)
        self._given_scale = scale
        self._observe(observation)
        self.keep = kept.checked_names(keep, self.prior, self._observation)
        self._unobserved = frozenset(self.keep)
        self._kept = kept.KeptForm()  # A run learns it from its first simulations.
        self._onlooker: Callable[[Any, tuple[int, ...], Any], None] | None = None
        self.jacobian = jacobian
        self.resolution = None if resolution is None else keywords.resolution(resolution, self.prior)
        self.proposal = None if proposal is None else keywords.proposal(proposal, self.prior)
        self.epsilon = None if epsilon is None else parse_epsilon(epsilon)
        self.truth = None if truth is None else keywords.per_parameter("truth", truth, self.prior)
        self.name = name

    @property
    def _steps(self) -> Steps | None:
        """The simulator, if it is a series whose own readings are the statistics."""
        return self.simulate if isinstance(self.simulate, Steps) and not self._observation.summaries else None

    def _statistics(self, theta: Any, noise: Any, xp: Any = np) -> Any:
        """The simulator as methods see it: from a flat, continuous θ to floats that match `observed`.

        `noise` is u or a `Generator`. If the model is vectorized, both arguments and the result have rows.
        """
        returned = self.simulate(self.prior.argument(theta, xp), noise)
        return self._statistics_in(returned, theta.shape[:-1], xp)

    def _outputs(self, theta: Any, noise: Any, xp: Any = np) -> Any:
        """The statistics, and after them the row of kept values."""
        if not self._kept.shapes:
            return self._statistics(theta, noise, xp)
        returned = self.simulate(self.prior.argument(theta, xp), noise)
        rows = theta.shape[:-1]
        return xp.concatenate([self._statistics_in(returned, rows, xp), self._kept.packed(returned, rows, xp)], axis=-1)

    def _statistics_in(self, returned: Any, rows: tuple[int, ...], xp: Any) -> Any:
        if self._onlooker:
            self._onlooker(returned, rows, xp)
        return self._observation.statistics(kept.without(returned, self._unobserved, self._observation), rows, xp)

    def _slopes(self, theta: Array, noise: Any) -> Any:
        """The model's own `jacobian`, likewise."""
        assert callable(self.jacobian)
        slopes = self._observation.slopes(
            self.jacobian(self.prior.argument(theta), noise), self.prior.names, theta.shape[:-1]
        )
        return np.where(self.prior.discrete, 0.0, slopes)  # Between its steps, a discrete parameter changes nothing.

    def _flattened(self) -> "Model":
        """A copy whose own `simulate` and `jacobian` are those that methods see, to be wrapped or replaced."""
        model = Flattened.__new__(Flattened)
        vars(model).update(vars(self), simulate=self._statistics, _kept=kept.KeptForm())
        if callable(self.jacobian):
            model.jacobian = self._slopes
        return model

    def _statistic_label(self, entry: int) -> str:
        """How a message names one statistic."""
        return repr(self.statistic_names[entry]) if self.statistic_names else self._statistic_name(entry)

    def _statistic_name(self, entry: int) -> str:
        """Its own; or else the expression that gives it, in which the gaps count."""
        if self.statistic_names:
            return self.statistic_names[entry]
        data = "observed" if self._observation.summarize is None else "summarize(observed)"
        return f"{data}[{self._observation.kept[entry]}]"

    def _keeping(self, examples: Mapping[str, Array]) -> "Model":
        """As a run uses it that keeps values like these, which have a row for each simulation."""
        if not examples:
            return self
        model = copy.copy(self)
        model._kept = kept.KeptForm.of(examples)
        model._unobserved = self._unobserved.union(examples)
        return model

    def _with_scale(self, scale: Array) -> "Model":
        model = copy.copy(self)
        model.scale = scale
        return model

    def _with_statistics(self, statistics: Array) -> "Model":
        """With other values for `observed`, such as those of a simulation. The gaps stay where they are."""
        values = np.full(self._observation.size, np.nan)
        values[self._observation.kept] = statistics
        return self._seeing(self._observation.with_values(values))

    def _with_observed(self, observed: Any, note: Callable[[str], None] = lambda remark: None) -> "Model":
        """With a fetched file's data, or any that `observed` can be. `note` is told of assumptions in reading them."""
        return self._seeing(observation_from(observed, self._observation, note))

    def _seeing(self, observation: Observation) -> "Model":
        model = copy.copy(self)
        model._observe(observation)
        if not np.array_equal(model.observed, self.observed):
            model.truth = None  # It was the truth behind other data.
        return model

    def _observe(self, observation: Observation) -> None:
        if self.prior.dim * len(observation.values) > MAX_JACOBIAN_ENTRIES:
            raise InputError(
                f"{self.prior.dim:,} parameters × {len(observation.values):,} statistics is past the limit of "
                f"{MAX_JACOBIAN_ENTRIES:,} entries in a Jacobian. Summarise the data in fewer statistics."
            )
        self._observation, self.observed, self.statistic_names = observation, observation.values, observation.names
        self.scale = keywords.scale(1.0 if self._given_scale is None else self._given_scale, observation)


class Flattened(Model):
    """Its functions need no translation."""

    def _statistics(self, theta: Any, noise: Any, xp: Any = np) -> Any:
        return np.asarray(self.simulate(theta, noise), float)

    def _slopes(self, theta: Array, noise: Any) -> Any:
        assert callable(self.jacobian)
        return self.jacobian(theta, noise)


def _is_count(value: Any, most: int) -> bool:
    return isinstance(value, int | np.integer) and not isinstance(value, bool) and 0 < int(value) <= most
