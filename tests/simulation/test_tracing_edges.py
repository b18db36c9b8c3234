"""The traced generator at the edges of its arguments: NumPy's errors, types and laws, and SciPy's densities."""

import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from omc_mpi.simulation.tracing.bits import Philox
from omc_mpi.simulation.tracing.generator import TracedGenerator
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.tape import DetailedTape, Tape
from omc_mpi.simulation.tracing.trace import Mode
from tests.simulation.test_tracing import make_tape

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

REALS = [1.0, 0.3, 0, 2, 7.5, 1e-300, 1e-20, 2e-8, 1e-3, 0.02, 1 - 1e-12, 1000, 1e5, 1e9, 1e11, 1e17, 1e300]
WHOLES = [1, 0, 2, 7, 300, 10**4, 10**8, 10**11, 10**17]
INVALID = [-1, -0.0, 2.5, np.nan, np.inf, -np.inf, 10**30, None, 1j]
SIZES = [None, None, None, (), 0, 2, (3, 2), (0, 2), [2], np.int8(2), -1, 2.0]
FORMS = [
    lambda x: x,
    lambda x: x,
    lambda x: [x, x],
    lambda x: np.array(x),
    lambda x: np.array(x)[()],
    lambda x: np.array([x]),
    lambda x: np.full((3, 1), x),
    lambda x: np.full(0, x),
    lambda x: np.array(x).astype(np.float32)[()] if isinstance(x, float) else x,
    lambda x: np.full(2, x, np.float32) if isinstance(x, float) else x,
    lambda x: np.full(2, x, np.uint8) if x in (0, 1, 2, 7) else x,
    lambda x: np.full(2, x, np.uint64) if x in (0, 1, 2, 7) else x,
]
NUMBERS = {
    **dict.fromkeys(["random", "standard_normal", "standard_exponential", "standard_cauchy"], ()),
    **dict.fromkeys(["standard_gamma", "standard_t", "exponential", "rayleigh", "weibull", "pareto"], (REALS,)),
    **dict.fromkeys(["chisquare", "power", "poisson", "geometric"], (REALS,)),
    **dict.fromkeys(["normal", "laplace", "logistic", "gumbel", "uniform", "lognormal", "gamma"], (REALS, REALS)),
    **dict.fromkeys(["beta", "f", "wald", "vonmises", "negative_binomial"], (REALS, REALS)),
    "triangular": (REALS, REALS, REALS),
    "binomial": (WHOLES, REALS),
    "hypergeometric": (WHOLES[:6], WHOLES[:6], WHOLES[:6]),
    "integers": (WHOLES, WHOLES),
}
CHANCES = [[0.2, 0.8], [1], [0, 1, 0], [1e-20, 0.5, 0.5], np.float32([0.1, 0.2, 0.7]), [0.7, 0.7], [-1, 2], [], 0.5]
COVARIANCES = [np.eye(2), [[2, 1], [1, 1]], np.ones((2, 2)), [[1, 2], [2, 1]], np.float32([[1, 0], [0, 1e-20]]), [[1]]]
OTHERS = {
    "choice": ([2, 3, 0, [4.5, 1], "abc", [{}, {}, {}], np.eye(3), np.array(2), []],),
    "multinomial": ([*WHOLES, -1, 2.5, [3, 4]], [*CHANCES, [[0.5, 0.5], [1, 0]]]),
    "dirichlet": ([[0.1] * 3, [1, 2], [3], [0, 1, 2], [1e-3, 1], [1000, 1e5], [1e17, 1e17], [1, -1], [], 2],),
    "multivariate_normal": ([[0, 1], [1e20, 0], np.float32([1, 2]), [1], [np.nan, 0], [1j, 0], [], 0], COVARIANCES),
}
FLOAT_TYPES = [np.float64, np.float32, "d", int]
KEYWORDS = {
    **dict.fromkeys(["random", "standard_normal", "standard_exponential", "standard_gamma"], {"dtype": FLOAT_TYPES}),
    "integers": {"dtype": [int, bool, np.uint8, np.dtype("int64"), "int32", float], "endpoint": [False, True]},
    "choice": {"p": [None, *CHANCES], "replace": [True, False], "axis": [0, 1]},
    "multivariate_normal": {"check_valid": ["raise", "never"], "method": ["cholesky", "guess"]},
}
METHODS = [*NUMBERS, *OTHERS]
MARKS = {"vonmises": pytest.mark.long}
DRAWS = 400
FALSE_ALARMS = 1e-6  # For each comparison of two samples, of which there are some thousands.


def generator(kind, mode, room):
    rng = TracedGenerator.on(Philox(0))
    scores = np.tile(np.random.default_rng(0).standard_normal(room), len(LAW_NAMES))
    rng.follow(make_tape(dict.fromkeys(LAW_NAMES, room), scores, mode, kind))
    return rng


def arguments(name, *, odd):
    """Plain numbers of any magnitude; if `odd`, also invalid ones, and in every form."""
    if name in OTHERS:
        return st.tuples(*map(st.sampled_from, OTHERS[name]))
    if not odd:
        return st.tuples(*map(st.sampled_from, NUMBERS[name]))
    numbers = (st.sampled_from(values[:5] * 4 + values + INVALID) for values in NUMBERS[name])
    return st.tuples(*(st.builds(lambda form, x: form(x), st.sampled_from(FORMS), each) for each in numbers))


def outcome(rng, name, given_arguments, **keywords):
    try:
        return getattr(rng, name)(*given_arguments, **keywords)
    except (ValueError, TypeError, OverflowError, IndexError) as error:
        return error


def description(result):
    if isinstance(result, Exception):
        return "an error"  # Of two faults, either may be the first to be found.
    return type(result), np.shape(result), np.asarray(result).dtype


def assert_same_law(ours, theirs):
    """By the ranks of each entry, after rounding away the last digits. NaN ranks last."""
    both = np.concatenate([ours, theirs]).astype(float).reshape(2 * DRAWS, -1)
    mantissas, exponents = np.frexp(np.where(np.abs(both) < 1e-300, 0.0, both))
    for entry in np.ldexp(mantissas.round(13), exponents).T:
        ranks = np.unique(entry, return_inverse=True)[1]
        distance = np.abs(np.bincount(ranks, np.repeat([1, -1], DRAWS)).cumsum()).max() / DRAWS
        assert distance < math.sqrt(math.log(2 / FALSE_ALARMS) / DRAWS)


def test_every_overridden_method_is_tested():
    assert set(METHODS) == {
        name for name in vars(TracedGenerator) if name in dir(np.random.Generator) and name[0] != "_"
    }


@pytest.mark.parametrize("name", METHODS)
@settings(max_examples=30)
@given(data=st.data())
def test_errors_shapes_and_types_are_numpys(name, data):
    chosen = data.draw(arguments(name, odd=True))
    options = {keyword: st.sampled_from(values) for keyword, values in KEYWORDS.get(name, {}).items()}
    keywords = data.draw(st.fixed_dictionaries({"size": st.sampled_from(SIZES)}, optional=options))
    theirs = outcome(np.random.default_rng(1), name, chosen, **keywords)
    for kind in (Tape, DetailedTape):
        for mode in (Mode.SCORE, Mode.PLAIN):
            ours = outcome(generator(kind, mode, room=20), name, chosen, **keywords)
            assert description(ours) == description(theirs), (ours, theirs, kind, mode)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=MARKS.get(name, ())) for name in METHODS if name != "choice"]
)
@settings(max_examples=15)
@given(
    data=st.data(), kind=st.sampled_from([Tape, DetailedTape]), mode=st.sampled_from([Mode.SCORE] * 3 + [Mode.PLAIN])
)
def test_laws_are_numpys(name, data, kind, mode):
    chosen = data.draw(arguments(name, odd=False))
    theirs = outcome(np.random.default_rng(1), name, chosen, size=DRAWS)
    ours = outcome(generator(kind, mode, room=3 * DRAWS), name, chosen, size=DRAWS)
    assert description(ours) == description(theirs)
    if not isinstance(theirs, Exception) and theirs.size:
        assert_same_law(ours, theirs)


@pytest.mark.parametrize(
    "call",
    [
        ("binomial", 10**8, np.float32(2e-8)), ("binomial", 10**17, 1e-17), ("hypergeometric", 0, 0, 0),
        ("poisson", 1e17), ("geometric", 1e-20), ("beta", 1000, 1e5), ("f", 1e5, 2000), ("standard_t", 1e-3),
    ],
    ids=str,
)  # fmt: skip
def test_known_traps_in_arrays_and_one_by_one(call):
    name, *chosen = call
    theirs = getattr(np.random.default_rng(1), name)(*chosen, DRAWS)
    draw = getattr(generator(Tape, Mode.SCORE, room=2 * DRAWS), name)
    assert_same_law(draw(*chosen, DRAWS), theirs)
    assert_same_law([draw(*chosen) for _ in range(DRAWS)], theirs)


def test_small_dirichlet_shares_are_not_rounded_to_zero():
    shares = generator(Tape, Mode.SCORE, room=40_000).dirichlet([0.1] * 3, 20_000)
    assert shares.all()
    expected = len(shares) * stats.beta(0.1, 0.2).cdf(1e-20)
    assert (shares < 1e-20).sum(axis=0) == pytest.approx([expected] * 3, abs=4 * expected**0.5)


def test_integers_serve_where_numpys_do():
    rng = generator(Tape, Mode.SCORE, room=5)
    random.Random(rng.choice(1000))
    assert rng.integers(2, dtype=np.dtype("int64")) in (0, 1)
    with pytest.raises(ValueError, match="out of bounds for uint8"):
        rng.integers(300, dtype=np.uint8)
    with pytest.raises(ValueError, match="df <= 0"):
        rng.chisquare(0)


def test_a_draw_too_extreme_to_steer_leaves_a_pin_beside_it():
    rng = TracedGenerator.on(Philox(0))
    rng.follow(make_tape({"geometric": 2}, [3, 0.5], [Mode.PINNED, Mode.SCORE]))
    assert rng.geometric([0.5, 1e-300]).tolist() == [3, np.iinfo(np.int64).max]
    assert rng.tape.pinned_log_density() == pytest.approx(np.log(0.5**3))


def pinned_log_densities(name, chosen, value):
    """By each way that a draw can take."""
    for kind, size in [(Tape, None), (Tape, 1), (DetailedTape, None)]:
        rng = TracedGenerator.on(Philox(0))
        rng.follow(make_tape({name: 1}, [value], Mode.PINNED, kind))
        getattr(rng, name)(*chosen, size=size)
        yield rng.tape.pinned_log_density()


REFERENCES = [
    ("poisson", [0], stats.poisson(0)), ("poisson", [2.5], stats.poisson(2.5)),
    ("poisson", [1e17], stats.poisson(1e17)),
    *[("binomial", each, stats.binom(*each)) for each in [(3, 0), (3, 1), (0, 0.5), (3, 0.2)]],
    ("binomial", [10**17, 1e-17], stats.poisson(1)),
    *[("negative_binomial", each, stats.nbinom(*each)) for each in [(2, 1), (0.3, 0.5), (1e-20, 0.5)]],
    ("negative_binomial", [2.0**45, 1 - 2.0**-45], stats.poisson(1)),
    *[("geometric", [p], stats.geom(p)) for p in (1, 0.3, 1e-20)],
    ("hypergeometric", [3, 1, 2], stats.hypergeom(4, 3, 2)), ("hypergeometric", [0, 0, 0], stats.randint(0, 1)),
    ("integers", [0, 3], stats.randint(0, 3)), ("uniform", [0, 3], stats.uniform(0, 3)),
    *[("triangular", [0, mode, 3], stats.triang(mode / 3, 0, 3)) for mode in (0, 1, 3)],
    *[("gamma", [a, 2], stats.gamma(a, scale=2)) for a in (1e-20, 0.5, 1, 3)],
    *[("beta", each, stats.beta(*each)) for each in [(1, 1), (1, 3), (2, 1), (1e-3, 0.5), (2, 1e12)]],
    *[("weibull", [a], stats.weibull_min(a)) for a in (0.5, 1, 2)],
    *[("f", each, stats.f(*each)) for each in [(1, 3), (2, 3), (5, 0.01)]],
    ("exponential", [2], stats.expon(0, 2)), ("rayleigh", [2], stats.rayleigh(0, 2)), ("pareto", [2], stats.lomax(2)),
    ("lognormal", [0, 2], stats.lognorm(2)), ("wald", [2, 4], stats.invgauss(0.5, scale=4)),
    ("standard_t", [1e-3], stats.t(1e-3)), ("standard_t", [1e17], stats.norm()),
    ("vonmises", [1, 0], stats.uniform(-np.pi, 2 * np.pi)), ("normal", [1, 1e-100], stats.norm(1, 1e-100)),
    ("laplace", [1, 2], stats.laplace(1, 2)), ("logistic", [1, 2], stats.logistic(1, 2)),
    ("gumbel", [1, 2], stats.gumbel_r(1, 2)),
]  # fmt: skip


@pytest.mark.parametrize(("name", "chosen", "reference"), REFERENCES, ids=[str(each[:2]) for each in REFERENCES])
def test_pinned_densities_are_scipys(name, chosen, reference):
    for value in (-1, 0, 0.5, 1, 2, 2.5, 3, 4):
        expected = reference.logpmf(value) if LAWS[name].discrete else reference.logpdf(value)
        expected = -np.inf if expected == np.inf else expected  # No weight can be infinite.
        assert list(pinned_log_densities(name, chosen, value)) == pytest.approx([expected] * 3, abs=1e-6, rel=1e-9)


@pytest.mark.parametrize(
    "call", [("normal", 0, 0), ("exponential", 0), ("gamma", 0, 1), ("uniform", 0, 0), ("weibull", 0)]
)
def test_a_continuous_law_of_no_width_has_no_density(call):
    for value in (0, 1):
        assert list(pinned_log_densities(call[0], call[1:], value)) == [-np.inf] * 3


@pytest.mark.parametrize(
    ("name", "chosen", "mean", "variance"),
    [
        ("poisson", [1e15], 1e15, 1e15),
        ("gamma", [1e16, 1], 1e16, 1e16),
        ("binomial", [4 * 10**15, 0.5], 2e15, 1e15),
        ("negative_binomial", [2e15, 0.5], 2e15, 4e15),
        ("beta", [1e15, 1e15], 0.5, 1 / 8e15),
    ],
)
def test_huge_laws_have_their_normal_limit(name, chosen, mean, variance):
    limit = stats.norm(mean, variance**0.5)
    value = limit.ppf(special.ndtr(1.5))
    value = np.round(value) if LAWS[name].discrete else value
    assert list(pinned_log_densities(name, chosen, value)) == pytest.approx([limit.logpdf(value)] * 3, abs=1e-5)
