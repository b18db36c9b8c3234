"""The traced generator against NumPy's: the same laws, shapes, types and errors."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.priors import Gamma, Normal
from omc_mpi.results.agreement import KS_FACTOR, Reference
from omc_mpi.simulation.tracing.bits import Philox
from omc_mpi.simulation.tracing.generator import TracedGenerator
from omc_mpi.simulation.tracing.laws import LAW_NAMES, LAWS
from omc_mpi.simulation.tracing.tape import DetailedTape, Tape
from omc_mpi.simulation.tracing.trace import Address, Layout, Mode
from tests.toys import assert_agrees

COV = [[2, 0.8, 0], [0.8, 1, -0.3], [0, -0.3, 0.5]]
CALLS = [
    ("random",), ("standard_normal",), ("standard_exponential",), ("standard_cauchy",), ("standard_gamma", 0.4),
    ("normal", 1, 2), ("laplace", 1, 2), ("logistic", 1, 2), ("gumbel", 1, 2), ("standard_t", 3), ("uniform", -1, 4),
    ("triangular", 0, 1, 4), ("triangular", 0, 0, 4), ("lognormal", 1, 0.5), ("exponential", 3), ("rayleigh", 2),
    ("weibull", 1.5), ("pareto", 2.5), ("gamma", 3, 2), ("chisquare", 5), ("beta", 0.6, 3), ("power", 2), ("f", 4, 7),
    ("wald", 2, 3), ("vonmises", 3, 2), ("poisson", 0.2), ("poisson", 30), ("poisson", 1e9), ("poisson", 0),
    ("binomial", 12, 0.3), ("binomial", 1, 0.9), ("binomial", 0, 0.5), ("binomial", 5, 1.0), ("binomial", 10**6, 1e-5),
    ("negative_binomial", 0.3, 0.01), ("negative_binomial", 7, 0.6), ("geometric", 0.2), ("geometric", 1.0),
    ("hypergeometric", 8, 5, 7), ("integers", -2, 5), ("choice", [3.5, 1, 2]), ("multinomial", 9, [0.2, 0, 0.5, 0.3]),
    ("dirichlet", [0.5, 2, 4]), ("multivariate_normal", [1, 2, 3], COV),
]  # fmt: skip
ROOM = 20_000


def make_tape(counts, numbers, modes, kind=Tape):
    numbers = np.asarray(numbers, float)
    return kind(Layout(counts), numbers, np.full(len(numbers), modes, np.int8))


def traced(seed=0, tape=None):
    scores = np.random.default_rng(seed).standard_normal(ROOM * len(LAW_NAMES))
    rng = TracedGenerator.on(Philox(0))
    rng.follow(tape or make_tape(dict.fromkeys(LAW_NAMES, ROOM), scores, Mode.SCORE))
    return rng


def assert_same_law(ours, theirs):
    ours, theirs = (np.reshape(draws, (len(draws), -1)) for draws in (ours, theirs))
    mixing = np.column_stack([np.eye(ours.shape[1]), np.arange(1, ours.shape[1] + 1) ** 2])
    distances = stats.ks_2samp(ours @ mixing, theirs @ mixing, method="asymp").statistic
    assert distances.max() < KS_FACTOR * np.sqrt(1 / len(ours) + 1 / len(theirs))


@pytest.mark.parametrize("call", CALLS, ids=lambda call: str(call)[:30])
def test_each_draw_has_numpys_law_shape_and_type_and_follows_the_tape(call):
    (name, *arguments), plain = call, np.random.default_rng(1)
    count = 300 if name in ("vonmises", "wald") else 5000
    with np.errstate(all="ignore"):
        ours, theirs = getattr(traced(), name)(*arguments, size=count), getattr(plain, name)(*arguments, size=ROOM)
        assert_same_law(ours, theirs)
        assert np.ptp(theirs) == 0 or not np.array_equal(ours, getattr(traced(2), name)(*arguments, size=count))
        for size in (None, 0, 3, (2, 1)):
            ours, theirs = (getattr(rng, name)(*arguments, size=size) for rng in (traced(), plain))
            assert (type(ours), np.shape(ours), np.asarray(ours).dtype) == (
                type(theirs),
                np.shape(theirs),
                np.asarray(theirs).dtype,
            )


@pytest.mark.parametrize("call", [call for call in CALLS if call[0] in LAWS], ids=str)
def test_each_density_is_that_of_its_quantiles(call):
    law, parameters, scores = LAWS[call[0]], np.array(call[1:], float), np.array([-2, -0.3, 0.4, 2.5])
    with np.errstate(all="ignore"):
        values = law.quantile(scores, *parameters)
        if law.discrete:
            counts = np.arange(max(law.support(*parameters)[0], values[0] - 2e5), values[-1] + 1)
            cdf = np.cumsum(np.exp(law.log_density(counts, *parameters)))
            assert counts[np.searchsorted(cdf, special.ndtr(scores))] == pytest.approx(values, rel=1e-8)
        else:
            slopes = (law.quantile(scores + 1e-4, *parameters) - law.quantile(scores - 1e-4, *parameters)) / 2e-4
            assert np.exp(law.log_density(values, *parameters)) == pytest.approx(
                stats.norm.pdf(scores) / slopes, rel=1e-4
            )


@pytest.mark.parametrize(
    "use",
    [
        lambda rng: rng.normal(loc=[[0], [5]], scale=[1, 2, 3]),
        lambda rng: rng.poisson(np.array([1, 50]), (3, 2)),
        lambda rng: rng.binomial([1, 20], 0.3),
        lambda rng: rng.integers(1, [3, 9], endpoint=True, dtype=np.uint8),
        lambda rng: rng.choice(np.eye(3), 2, p=[0.1, 0.2, 0.7], axis=1),
        lambda rng: rng.choice(5, 3, replace=False),
        lambda rng: rng.random(2, np.float32),
        lambda rng: rng.multinomial([3, 9], [[0.5, 0.5], [0.1, 0.9]]),
        lambda rng: rng.multivariate_normal([0, 0], np.ones((2, 2))),
        lambda rng: stats.gamma(2).rvs(3, random_state=np.random.default_rng(rng)),
    ],
)
def test_broadcasting_keywords_and_libraries(use):
    ours, theirs = (np.array([use(rng) for _ in range(500)]) for rng in (traced(), np.random.default_rng(1)))
    assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype)
    assert_same_law(ours, theirs)


@pytest.mark.parametrize(
    "call",
    [("normal", 0, -1), ("poisson", [1, np.nan]), ("binomial", 3, 2), ("normal", [0, 1], 1, 3), ("integers", 2, 2)],
)
def test_bad_arguments_raise_as_in_numpy(call):
    with pytest.raises(ValueError):
        getattr(traced(), call[0])(*call[1:])


def test_a_pinned_vector_has_its_joint_density():
    values = np.array([0.5, 1.0, 2.0])
    rng = traced(tape=make_tape({"normal": 3, "binomial": 2}, [*values, 2, 3], Mode.PINNED))
    assert rng.multivariate_normal([1, 2, 3], COV).tolist() == values.tolist()
    assert rng.multinomial(6, [0.2, 0.5, 0.3]).tolist() == [2, 3, 1]
    expected = stats.multivariate_normal([1, 2, 3], COV).logpdf(values)
    expected += stats.multinomial(6, [0.2, 0.5, 0.3]).logpmf([2, 3, 1])
    assert rng.tape.pinned_log_density() == pytest.approx(expected)


def test_a_detailed_trace_has_each_draws_own_density_at_its_address():
    counts = {"normal": 1, "poisson": 2}
    modes = [Mode.SCORE, Mode.PINNED, Mode.PINNED]
    rng = traced(tape=make_tape(counts, [1.0, 3, 0], modes, DetailedTape))
    first = rng.poisson(2.0)
    level = rng.normal(first, 0.5)
    rng.poisson(level)

    expected = [stats.norm(3, 0.5).logpdf(3.5), stats.poisson(2).logpmf(3), stats.poisson(3.5).logpmf(0)]
    assert Layout(counts).addresses() == [Address("normal", 0), Address("poisson", 0), Address("poisson", 1)]
    assert rng.tape.details["log_density"] == pytest.approx(expected)
    assert rng.tape.details["site"].tolist() == [2, 1, 3]
    assert rng.tape.pinned_log_density() == pytest.approx(sum(expected[1:]))


@pytest.mark.parametrize("size", [1, 4, 200])
@pytest.mark.parametrize(
    ("name", "reference", "parameters"),
    [
        ("poisson", stats.poisson, [[0.01, 3, 4e4]]),
        ("binomial", stats.binom, [[1, 40, 10**5], [0.999, 0.02, 0.5]]),
        ("negative_binomial", stats.nbinom, [[0.05, 3, 900], [0.001, 0.5, 0.99]]),
    ],
)
def test_a_count_is_the_least_whose_cdf_reaches_the_score(name, reference, parameters, size):
    rng = np.random.default_rng(size)
    for _ in range(30):
        scores = rng.uniform(-5, 5, size)
        chosen = [rng.choice(values, size).astype(float) for values in parameters]
        expected = reference.ppf(special.ndtr(scores), *chosen)
        assert np.array_equal(LAWS[name].quantile(scores, *chosen), expected)


def test_a_count_leaves_the_draws_to_numpy():
    rng = traced(tape=make_tape({}, [], Mode.PLAIN))
    assert rng.normal(size=3).tolist() == np.random.Generator(np.random.Philox(0)).normal(size=3).tolist()
    assert (rng.tape.counts, rng.tape.calls) == ({"normal": 3}, 1)


def test_omc_gets_sobol_points_and_gamma_draws_that_are_smooth_in_their_shape():
    model = omc_mpi.Model(lambda theta, rng: np.log(rng.gamma(theta)), {"shape": Gamma(2)}, [0.5])
    posterior, shapes = omc_mpi.sample(model, method="omc", particles=1024), np.linspace(1e-6, 15, 20_000)
    density = stats.gamma(2).pdf(shapes) * stats.gamma.pdf(np.exp(0.5), shapes)
    assert_agrees(posterior, Reference.from_density([shapes], density), least_ess=800)
    error = posterior.mean()[0] - np.average(shapes, weights=density)
    assert abs(error) < 0.2 * posterior.std()[0] / np.sqrt(posterior.ess) and not posterior.warnings


def test_a_long_loop_gets_the_plain_generator():
    def simulate(theta, rng):
        kinds.append(type(rng))
        return theta + sum(rng.normal() for _ in range(250)) / 250**0.5

    kinds = []
    omc_mpi.sample(omc_mpi.Model(simulate, {"x": Normal()}, [0]), method="omc", particles=20)
    assert kinds.count(TracedGenerator) == 4 < len(kinds) / 20
