"""What a program starts from: a curve that gives each reading's `level`, and a draw about that level.

In a spelling, `{n}` stands for a last argument that gives the size, and `{N}` for an only one. A scalar has neither.
"""

from typing import NamedTuple

from scipy import stats

from benchmarks.programs.laws import Continuous, Count, Law
from benchmarks.programs.unknowns import Smooth, gamma, lognormal, normal, uniform


class Curve(NamedTuple):
    """Of the parameters `a` and `b`, the reading's place `x`, which runs up to 2, and the `last` reading."""

    text: str
    a: tuple[Smooth, ...]
    b: Smooth | None = None


class Domain(NamedTuple):
    """The values that a level may take."""

    curves: tuple[Curve, ...]
    """The first is flat."""
    jumps: tuple[str, ...]
    """Other levels, for a switch to choose."""
    drift: str
    """The level under a standard normal `batch` effect."""


ANY = (normal(0, 3), normal(5, 2), uniform(-5, 10), normal(0, 10))
SIZES = (lognormal(5, 0.8), gamma(3, 0.3), uniform(1, 30))

REAL = Domain(
    (
        Curve("a", ANY),
        Curve("a + b * x", ANY, normal(0, 2)),
        Curve("a * np.exp(-b * x)", SIZES, lognormal(0.7, 0.6)),
        Curve("a + b * last", ANY, uniform(-0.8, 0.8)),
        Curve("a**2 + b * x", (normal(0.5, 1.5),), normal(0, 1)),
        Curve("b * np.sin(a * x)", (uniform(0.5, 12),), uniform(0.5, 3)),
    ),
    ("level + 1", "level + 5", "0.5 * level"),
    "{level} + 0.4 * batch",
)
POSITIVE = Domain(
    (
        Curve("a", SIZES),
        Curve("a * np.exp(-b * x)", SIZES, uniform(0, 1.5)),
        Curve("a * x / (b + x)", SIZES, lognormal(0.5, 0.7)),
        Curve("np.exp(a + b * x)", (normal(1.5, 0.7),), normal(0, 0.4)),
        Curve("a + b * np.sqrt(abs(last))", SIZES, uniform(0, 2)),
    ),
    ("1.5 * level", "4 * level", "0.2 * level"),
    "({level}) * np.exp(0.2 * batch)",
)
SHARE = Domain(
    (
        Curve("a", (uniform(0, 1), uniform(0.05, 0.6))),
        Curve("1 / (1 + np.exp(-a - b * x))", (normal(-0.5, 1),), normal(0.5, 0.7)),
        Curve("b * (1 - np.exp(-a * x))", (lognormal(1, 0.7),), uniform(0.4, 1)),
    ),
    ("0.7 * level", "0.2 * level", "0.5 + 0.5 * level"),
    "({level}) ** np.exp(0.2 * batch)",
)


class Family(NamedTuple):
    domain: Domain
    law: Law
    spellings: tuple[str, ...]
    spreads: tuple[Smooth, ...] = ()
    """Priors for its `spread`, if it has one."""


WIDTHS = (lognormal(0.7, 0.5), uniform(0.3, 2), gamma(4, 4))
LOG_WIDTHS = (lognormal(0.3, 0.4), uniform(0.1, 0.6))
NEGATIVE_BINOMIAL = Count(stats.nbinom, "5, 5 / (5 + level)")

SINGLE = {
    "normal": Family(
        REAL,
        Continuous(stats.norm, "level, spread"),
        (
            "rng.normal(level, spread{n})",
            "level + spread * rng.standard_normal({N})",
            "level + rng.normal(0, spread{n})",
        ),
        WIDTHS,
    ),
    "laplace": Family(
        REAL,
        Continuous(stats.laplace, "level, spread"),
        ("rng.laplace(level, spread{n})", "level - spread * rng.laplace(0, 1{n})"),
        WIDTHS,
    ),
    "t": Family(REAL, Continuous(stats.t, "4, level, spread"), ("level + spread * rng.standard_t(4{n})",), WIDTHS),
    "uniform": Family(
        REAL,
        Continuous(stats.uniform, "level - 2 * spread, 4 * spread"),
        ("rng.uniform(level - 2 * spread, level + 2 * spread{n})", "level + 4 * spread * (rng.random({N}) - 0.5)"),
        WIDTHS,
    ),
    "lognormal": Family(
        POSITIVE,
        Continuous(stats.lognorm, "spread, 0, level"),
        ("rng.lognormal(np.log(level), spread{n})", "level * np.exp(rng.normal(0, spread{n}))"),
        LOG_WIDTHS,
    ),
    "exponential": Family(
        POSITIVE,
        Continuous(stats.expon, "0, level"),
        ("rng.exponential(level{n})", "-level * np.log(rng.random({N}))"),
    ),
    "gamma": Family(
        POSITIVE,
        Continuous(stats.gamma, "6, 0, level / 6"),
        ("rng.gamma(6, level / 6{n})", "level * rng.standard_gamma(6{n}) / 6"),
    ),
    "weibull": Family(POSITIVE, Continuous(stats.weibull_min, "2, 0, level"), ("level * rng.weibull(2{n})",)),
    "poisson": Family(POSITIVE, Count(stats.poisson, "level"), ("rng.poisson(level{n})",)),
    "negative binomial": Family(POSITIVE, NEGATIVE_BINOMIAL, ("rng.negative_binomial(5, 5 / (5 + level){n})",)),
    "binomial": Family(SHARE, Count(stats.binom, "40, level"), ("rng.binomial(40, level{n})",)),
}
OFTEN = ("normal", "normal", "normal", "poisson", "poisson", "binomial")  # Further tickets in the draw for a family.

SUMS = {
    "mean of normals": Family(
        REAL,
        Continuous(stats.norm, "level, spread / 3**0.5"),
        ("rng.normal(level, spread, (3{n})).mean(axis=0)", "sum(rng.normal(level, spread{n}) for _ in range(3)) / 3"),
        WIDTHS,
    ),
    "sum of waits": Family(
        POSITIVE,
        Continuous(stats.gamma, "3, 0, level"),
        ("rng.exponential(level, (3{n})).sum(axis=0)", "sum(rng.exponential(level{n}) for _ in range(3))"),
    ),
    "counts with background": Family(
        POSITIVE, Count(stats.poisson, "level + 2"), ("rng.poisson(level{n}) + rng.poisson(2{n})",)
    ),
    "sum of trials": Family(SHARE, Count(stats.binom, "6, level"), ("(rng.random((6{n})) < level).sum(axis=0)",)),
}
NESTED = {
    "normal of normal": Family(
        REAL,
        Continuous(stats.norm, "level, np.hypot(spread, 0.5)"),
        ("rng.normal(rng.normal(level, spread{n}), 0.5)", "rng.normal(level, 0.5{n}) + rng.normal(0, spread{n})"),
        WIDTHS,
    ),
    "poisson of gamma": Family(POSITIVE, NEGATIVE_BINOMIAL, ("rng.poisson(rng.gamma(5, level / 5{n}))",)),
    "thinned poisson": Family(
        POSITIVE, Count(stats.poisson, "0.7 * level"), ("rng.binomial(rng.poisson(level{n}), 0.7)",)
    ),
}
