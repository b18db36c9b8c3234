"""What makes a run this run. It is also all that a posterior needs of the model, so one can be read without it."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from omc_mpi.checkpoint import fingerprints
from omc_mpi.errors import InputError
from omc_mpi.methods import method_class
from omc_mpi.model.model import Model
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.sequences import Points
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.data_form import DataForm
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.settings import Settings
from omc_mpi.simulation.checks.preflight import Preflight
from omc_mpi.version import __version__

PRIOR_DRAWS = 4
MAKES_TABLE = "being made"


@dataclass(frozen=True)
class Identity:
    """The fields with defaults are unknown for runs of release 0.1.0."""

    settings: dict[str, Any]
    release: str
    revision: int
    """Of the method."""
    names: tuple[str, ...]
    truth: Array | None
    prior_quantiles: Array
    prior_density: Array
    """At each row of the quantiles."""
    observed: Array
    statistic_names: tuple[str, ...] | None
    scale: Array
    resolution: Array | None
    u_dim: int | None
    jacobian: bool
    u: Array
    """The first entries of the first u-vectors."""
    prior_draws: Array | None = None
    prior_links: Array | None = None
    """`links` at the draws."""
    processor: str = ""
    source: str = ""
    discrete_values: tuple[Array | None, ...] = ()
    """For each parameter, those that it can take if it is discrete."""
    log_acceptance: float = 0.0
    """Of the prior's constraint."""
    fixed: dict[str, Any] = field(default_factory=dict)
    gaps: list[int] = field(default_factory=list)
    """Among the statistics, and then among the raw data, counting on."""
    fit_room: int | None = None
    """The most simulations that `synthetic` would take, or 0 if the model is too large for it. Advice needs that."""
    data_form: DataForm | None = None

    def learning_from(self, digest: str) -> "Identity":
        return replace(self, settings=self.settings | {"table": digest})

    def making_a_table(self) -> "Identity":
        """A table serves any data, and has no rounds."""
        settings = self.settings | {"table": MAKES_TABLE, "epsilon": "auto"}
        return replace(self, settings=settings, observed=np.zeros(len(self.observed)))


@dataclass(frozen=True)
class SavedRun:
    identity: Identity
    checks: Preflight


def describe(model: Model, settings: Settings, points: Points) -> Identity:
    prior, quantiles = model.prior, model.prior.constrained_quantiles(PRIOR_LEVELS)
    draws = prior.draw(Stream(0, "identity").uniform(np.arange(PRIOR_DRAWS), prior.dim))
    observation, raw = model._observation, model._observation.summaries
    built_in = (getattr(model.simulate, "__module__", None) or "").startswith("omc_mpi.problems.")
    return Identity(
        settings=settings.recorded() | {"model": model.name or "model", "built_in": int(built_in)},
        release=__version__,
        revision=method_class(settings.method).revision,
        names=prior.names,
        truth=model.truth,
        prior_quantiles=quantiles,
        prior_density=prior.log_density(quantiles),
        observed=model.observed,
        statistic_names=model.statistic_names,
        scale=model.scale,
        resolution=model.resolution,
        u_dim=model.u_dim,
        jacobian=model.jacobian is not None,
        u=points.at(np.arange(4))[:, :8],
        prior_draws=draws,
        prior_links=links(prior, draws),
        processor=fingerprints.processor(),
        source=fingerprints.source([model.simulate, observation.summarize] if raw else model.simulate),
        discrete_values=tuple(prior.parameters.values),
        log_acceptance=prior.log_acceptance,
        fixed={name: np.ravel(value).astype(float) for name, value in prior.parameters.fixed.items()},
        gaps=[*observation.gaps.tolist(), *(observation.size + raw.gaps).tolist()]
        if raw
        else observation.gaps.tolist(),
        fit_room=_fit_room(model, settings),
        data_form=DataForm.of(model),
    )


def _fit_room(model: Model, settings: Settings) -> int:
    from omc_mpi.methods.synthetic.schedule import most_simulations  # Late, like the methods themselves.

    try:
        method_class("synthetic").check(model, settings)
    except InputError:
        return 0
    return most_simulations(model)


def links(prior: Prior, draws: Array) -> Array:
    """`(draws, Dθ)`: the change in log density when one parameter takes its value in another draw.

    It depends on that parameter's law given the others alone, so it shows whose prior or correlations have changed.
    """
    swapped = np.where(np.eye(prior.dim, dtype=bool), np.roll(draws, 1, axis=0)[:, None], draws[:, None])
    with np.errstate(invalid="ignore"):
        return (
            prior.log_density(swapped.reshape(-1, prior.dim)).reshape(draws.shape) - prior.log_density(draws)[:, None]
        )
