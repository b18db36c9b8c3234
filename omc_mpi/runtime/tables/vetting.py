"""Whether a table's θ are draws from the model's prior. A fit would silently take their law for the prior."""

import numpy as np

from omc_mpi.errors import InputError
from omc_mpi.model.data.names import listing
from omc_mpi.model.priors.prior import Prior
from omc_mpi.numerics.arrays import Array
from omc_mpi.numerics.streams import Stream
from omc_mpi.results.estimate import PRIOR_LEVELS
from omc_mpi.results.simulations import Origin

PRIOR_DRAWS = 20_000
FALSE_REFUSALS = 1e-6  # Of each test, for a table that is right.
CORRELATION_ERRORS = 6.0
ROUNDED_OUT = 1e-3  # The share of rows that printing few digits may push past a bound.
ROUNDED_SHARE = 0.005  # What rounding to a hundredth of the range adds to a Kolmogorov-Smirnov distance.
MOST_REPEATED = 0.01
COMPARED_STATISTICS = 8
CELLS_PER_ROW = 100
QUANTILE_ROUNDING = 1e-6
SAME_PRIOR = "Give the model the prior that the table was drawn from, or make a new table."


def fixed_values(prior: Prior) -> dict[str, list[float]]:
    return {name: np.ravel(value).astype(float).tolist() for name, value in prior.parameters.fixed.items()}


def require_same_origin(prior: Prior, origin: Origin, order: list[int]) -> None:
    """A table of our own says what its prior was, which shows changes too slight for a test of its rows.

    A model with no simulator has no need to repeat the fixed values.
    """
    fixed = fixed_values(prior)
    moved = [name for name in fixed if name in origin.fixed and not _same(fixed[name], origin.fixed[name])]
    if moved:
        raise InputError(f"it was made with another fixed value of {listing(moved)}. Restore it, or make a new table.")
    gaps = np.abs(origin.prior_quantiles[:, order] - prior.quantiles(PRIOR_LEVELS))
    room = QUANTILE_ROUNDING * (prior.scale + np.abs(origin.prior_quantiles[:, order]))
    changed = [name for name, differs in zip(prior.names, (gaps > room).any(axis=0), strict=True) if differs]
    if changed:
        raise InputError(f"it was drawn from another prior of {listing(changed)}. {SAME_PRIOR}")


def possible_rows(prior: Prior, theta: Array) -> Array:
    """Which rows the prior allows: all but the few that rounding explains."""
    for name, column, lower, upper, exact in zip(
        prior.names, theta.T, prior.lower, prior.upper, prior.rounded(theta).T, strict=True
    ):
        if not np.isfinite(column).all():
            row = np.isfinite(column).argmin() + 1
            raise InputError(f"simulation {row} has no value of {name!r}. Only statistics may be missing.")
        outside = (column < lower) | (column > upper) | ~np.isclose(column, exact)
        if outside.mean() > ROUNDED_OUT:
            raise InputError(
                f"{outside.sum():,} of its values of {name!r}, such as {column[outside][0]:g}, are impossible under "
                f"the model's prior. {SAME_PRIOR}"
            )
    possible = ((theta >= prior.lower) & (theta <= prior.upper)).all(axis=1) & prior.contains(prior.clip(theta))
    if 1 - possible.mean() > ROUNDED_OUT * prior.dim:
        raise InputError(f"{(~possible).sum():,} of its rows break the model's constraint or joint prior. {SAME_PRIOR}")
    return possible


def require_distinct(theta: Array, statistics: Array) -> None:
    """Copies would pass for precision, and would test the fit on what it has learnt.

    Rounded numbers and counts repeat by chance. So rows are judged only if they have digits enough not to.
    """
    # The draws of a vague prior often underflow to its bound.
    inner = ((theta > theta.min(axis=0)) & (theta < theta.max(axis=0))).any(axis=1)
    rows = np.unique(np.hstack([theta, np.nan_to_num(statistics[:, :COMPARED_STATISTICS])])[inner], axis=0)
    repeated = (inner.sum() - len(rows)) / len(theta)
    if repeated > MOST_REPEATED and _seldom_repeat(rows, theta.shape[1]):
        raise InputError(
            f"{repeated:.0%} of its rows are copies of others. Give each job a seed of its own, and remove the copies."
        )


def require_drawn_from(prior: Prior, theta: Array) -> None:
    from scipy import stats

    draws = prior.rounded(prior.draw(Stream(0, "table's prior").uniform(np.arange(PRIOR_DRAWS), prior.dim)))
    noise = np.sqrt(1 / len(theta) + 1 / len(draws))
    chance = noise * stats.kstwobign.isf(FALSE_REFUSALS / prior.dim)
    for name, ours, theirs in zip(prior.names, draws.T, theta.T, strict=True):
        distance = stats.ks_2samp(ours, theirs, method="asymp").statistic
        if distance > chance + ROUNDED_SHARE or _stops_short(ours, theirs):
            raise InputError(
                f"its values of {name!r} are not draws from the model's prior: they have {_spread(theirs)}, and the "
                f"prior has {_spread(ours)}. {SAME_PRIOR} Keep failed simulations in it, with NaN as their statistics."
            )
    ties = [_rank_correlations(stats.rankdata(each, axis=0)) for each in (draws, theta)]
    gaps = np.abs(ties[0] - ties[1])
    if gaps.max() > CORRELATION_ERRORS * noise:
        pair = np.unravel_index(gaps.argmax(), gaps.shape)
        raise InputError(
            f"its {listing([prior.names[at] for at in pair])} have a rank correlation of {ties[1][pair]:.2f}, where "
            f"the model's prior gives {ties[0][pair]:.2f}. {SAME_PRIOR}"
        )


def _seldom_repeat(rows: Array, parameters: int) -> bool:
    """Whether the parameters have far more combinations of values than there are rows."""
    steps = [np.diff(np.unique(column)) for column in rows.T[:parameters]]
    log_cells = sum(np.log(len(step) * np.median(step)) - np.log(step.min()) for step in steps if len(step))
    return bool(log_cells > np.log(CELLS_PER_ROW * len(rows)))


def _stops_short(ours: Array, theirs: Array) -> bool:
    """Whether the table lacks a tail of the prior, where a posterior might lie."""
    rounding = np.diff(np.unique(theirs)).min(initial=np.ptp(theirs)) / 2
    beyond = max(np.sum(ours < theirs.min() - rounding), np.sum(ours > theirs.max() + rounding))
    return bool(beyond * np.log1p(len(theirs) / len(ours)) > -np.log(FALSE_REFUSALS / 2))


def _rank_correlations(ranks: Array) -> Array:
    standard = (ranks - ranks.mean(axis=0)) / np.maximum(ranks.std(axis=0), np.finfo(float).tiny)
    return np.triu(standard.T @ standard / len(ranks), k=1)


def _spread(values: Array) -> str:
    low, middle, high = np.quantile(values, [0.001, 0.5, 0.999])
    return f"a median of {middle:.3g} and 99.8% from {low:.3g} to {high:.3g}"


def _same(first: list[float], second: list[float]) -> bool:
    return len(first) == len(second) and bool(np.allclose(first, second, rtol=1e-12, atol=0))
