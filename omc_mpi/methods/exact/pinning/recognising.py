"""Signs that a plain simulator is a series with a hidden state, which would do far better as `Steps`."""

from omc_mpi.inference.steering import DrawCount
from omc_mpi.methods.exact.pinning.inspection import Inspector
from omc_mpi.methods.exact.pinning.program import Program
from omc_mpi.model.model import Model
from omc_mpi.results import findings
from omc_mpi.results.findings import Finding

LEAST_READINGS = 10


def by_its_pins(inspector: Inspector, program: Program) -> Finding | None:
    """About as many hidden draws as readings, or more, that fall into no groups."""
    readings = len(program.readings)
    latent = len(program.unpinned_columns())
    if not _may_be_one(inspector.setup.model) or 2 * latent < readings:
        return None
    groups = inspector.groups_of(program)
    latent -= len(groups.columns) + len(groups.bystanders) if groups else 0
    return findings.LIKE_A_SERIES(latent=latent, readings=readings) if 2 * latent >= readings else None


def by_its_draws(model: Model, draws: DrawCount) -> Finding | None:
    """A varying number of events, and more of them than readings."""
    if not _may_be_one(model) or (draws.distinct_counts == 1).all() or draws.most_calls <= 2 * len(model.observed):
        return None
    return findings.LIKE_A_SERIES(latent=draws.most_calls, readings=len(model.observed))


def _may_be_one(model: Model) -> bool:
    return not model.u_dim and not model._observation.summaries and len(model.observed) >= LEAST_READINGS
