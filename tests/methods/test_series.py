"""Series whose hidden state has two values, so that the forward algorithm and quadrature give the answer."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from benchmarks.support import series
from omc_mpi import InputError, Model, Steps
from omc_mpi.priors import LogNormal, Uniform

TIMES = 6
STAY = 0.8
RAISED = 1.5  # The mean of a reading is θ, and this much more in the second state.
THETA = np.linspace(1, 5, 401)
norm, poisson = stats.norm, stats.poisson


def between(low, high, mean):
    return norm.cdf(high, mean) - norm.cdf(low, mean)


def noise(rng, mean):
    return rng.standard_normal(np.shape(mean) or None)


def chance(rng, mean):
    return rng.random(np.shape(mean) or None)


def correlated(rng, mean):
    first = noise(rng, mean)
    return {"a": mean + first, "b": mean + 0.6 * first + 0.8 * noise(rng, mean)}


def after_a_loop(rng, mean):
    while rng.random() < 0.7:
        rng.poisson(1.0)
    return rng.poisson(mean)


# Each has the reading, and its density or probability.
READINGS = {
    "a draw": (lambda rng, mean: rng.normal(mean), lambda y, mean: norm.pdf(y, mean)),
    "a count": (lambda rng, mean: rng.poisson(mean), poisson.pmf),
    "shifted": (lambda rng, mean: mean + 2 * noise(rng, mean), lambda y, mean: norm.pdf(y, mean, 2)),
    "exp of a draw": (lambda rng, mean: np.exp(rng.normal(mean)), lambda y, mean: norm.pdf(np.log(y), mean) / y),
    "a factor": (
        lambda rng, mean: mean * np.exp(0.3 * noise(rng, mean)),
        lambda y, mean: norm.pdf(np.log(y / mean), 0, 0.3) / y,
    ),
    "curved": (lambda rng, mean: mean + np.sinh(noise(rng, mean)), lambda y, mean: stats.johnsonsu.pdf(y, 0, 1, mean)),
    "rounded": (lambda rng, mean: np.round(rng.normal(mean)), lambda y, mean: between(y - 0.5, y + 0.5, mean)),
    "rounded after a shift": (
        lambda rng, mean: np.round(mean + noise(rng, mean), 1),
        lambda y, mean: between(y - 0.05, y + 0.05, mean),
    ),
    "censored": (
        lambda rng, mean: np.maximum(rng.normal(mean), 3.5),
        lambda y, mean: norm.cdf(y, mean) if y == 3.5 else norm.pdf(y, mean),
    ),
    "censored after a shift": (
        lambda rng, mean: np.maximum(mean + noise(rng, mean), 3.5),
        lambda y, mean: norm.cdf(y, mean) if y == 3.5 else norm.pdf(y, mean),
    ),
    "a capped count": (
        lambda rng, mean: np.minimum(rng.poisson(mean), 4),
        lambda y, mean: poisson.sf(3, mean) if y == 4 else poisson.pmf(y, mean),
    ),
    "a threshold": (lambda rng, mean: chance(rng, mean) < mean / 7, lambda y, mean: stats.bernoulli.pmf(y, mean / 7)),
    "zero-inflated": (
        lambda rng, mean: (chance(rng, mean) > 0.4) * rng.poisson(mean),
        lambda y, mean: 0.4 * (y == 0) + 0.6 * poisson.pmf(y, mean),
    ),
    "either of two draws": (
        lambda rng, mean: np.where(chance(rng, mean) < 0.3, rng.normal(mean, 3), rng.normal(mean, 1)),
        lambda y, mean: 0.3 * norm.pdf(y, mean, 3) + 0.7 * norm.pdf(y, mean),
    ),
    "a sum of counts": (
        lambda rng, mean: rng.poisson(mean) + rng.poisson(1 + 0 * mean),
        lambda y, mean: poisson.pmf(y, mean + 1),
    ),
    "correlated": (correlated, lambda a, b, mean: norm.pdf(a, mean) * norm.pdf(b, mean + 0.6 * (a - mean), 0.8)),
    "after a loop": (after_a_loop, poisson.pmf),
}
QUICK = [("a count", False), ("shifted", True), ("censored", True)]
LONG_SINGLY = ["shifted", "rounded", "after a loop"]
LONG_AT_ONCE = [name for name in READINGS if (name, True) not in QUICK and name != "after a loop"]


def two_states(read, *, vectorized=True):
    def start(theta, rng, n=None):
        return rng.random(n) < 0.5

    def step(raised, time, theta, rng):
        raised = raised ^ (chance(rng, raised) > STAY)
        return raised, read(rng, theta[0] + RAISED * raised)

    return Steps(start, step, range(TIMES), vectorized)


def model_of(steps, observed=None, **keywords):
    observed = steps([3.0], np.random.default_rng(3)) if observed is None else observed
    return Model(steps, {"mean": Uniform(THETA[0], THETA[-1])}, observed, **keywords)


def run(model, **options):
    return omc_mpi.sample(model, **{"particles": 150, "budget": 100_000, "quiet": True} | options)


def assert_right(posterior, model, density):
    raised = np.full(len(THETA), 0.5)
    likelihood = np.ones(len(THETA))
    for reading in model.observed.reshape(-1, TIMES).T:
        raised = STAY * raised + (1 - STAY) * (1 - raised)
        joint = raised * density(*reading, THETA + RAISED)
        total = joint + (1 - raised) * density(*reading, THETA)
        likelihood *= total
        raised = joint / total
    mean = np.average(THETA, weights=likelihood)
    sd = np.sqrt(np.average((THETA - mean) ** 2, weights=likelihood))
    evidence = np.trapezoid(likelihood, THETA) / np.ptp(THETA)
    assert posterior.settings["method"] == "exact" and posterior.ess > 100 and not posterior.warnings
    assert abs(posterior.mean()[0] - mean) < 4 * sd / np.sqrt(posterior.ess)
    assert abs(posterior.log_evidence - np.log(evidence)) < 4 * posterior.log_evidence_error


@pytest.mark.parametrize(
    ("name", "vectorized"),
    [
        *QUICK,
        *(pytest.param(name, False, marks=pytest.mark.long) for name in LONG_SINGLY),
        *(pytest.param(name, True, marks=pytest.mark.long) for name in LONG_AT_ONCE),
    ],
)
def test_each_kind_of_reading(name, vectorized):
    read, density = READINGS[name]
    model = model_of(two_states(read, vectorized=vectorized))
    assert_right(run(model), model, density)


def test_a_draw_that_some_times_ignore_is_not_pinned_there():
    counting = two_states(READINGS["a count"][0])

    def step(raised, time, theta, rng):
        raised, count = counting.step(raised, time, theta, rng)
        return raised, count * (time != 2)

    model = model_of(Steps(counting.start, step, counting.times, vectorized=True), [4, 6, 0, 5, 3, 2])
    assert_right(run(model), model, lambda y, mean: poisson.pmf(y, mean) if y else np.ones(len(mean)))


def test_a_state_that_is_altered_in_place_and_every_step_is_counted():
    steps = []

    def step(state, time, theta, rng):
        steps.append(time)
        state.raised[0] ^= rng.random() > STAY
        return state, rng.poisson(theta[0] + RAISED * state.raised[0])

    model = model_of(Steps(lambda theta, rng: SimpleNamespace(raised=[rng.random() < 0.5]), step, range(TIMES)))
    steps.clear()
    posterior = run(model, budget=8000)
    assert_right(posterior, model, poisson.pmf)
    # A scout's last simulation is rounded up.
    assert len(steps) / TIMES <= posterior.simulations <= min(len(steps) / TIMES + 100, 8000)


@pytest.mark.parametrize("vectorized", [True, pytest.param(False, marks=pytest.mark.long)])
def test_the_hidden_path_and_the_forecast_are_those_of_the_kalman_smoother(vectorized):
    flow = np.array([1120, 1160, np.nan, 1210, 1160, 813, 799, 958, np.nan, np.nan, np.nan])
    steps = series.nile(len(flow), vectorized=vectorized, with_level=True)
    priors = {"drift": LogNormal(80, 0.4), "noise": LogNormal(100, 0.4)}
    model = Model(steps, priors, {"flow": flow}, keep=["level"], missing="skip")
    posterior = run(model, particles=300, predictive=500, budget=40_000)
    assert posterior.ess > 200 and not posterior.warnings

    smoothed = series.smooth_level(flow, *posterior.theta.T)
    scores = (posterior.extras["level"] - smoothed.mean) / np.sqrt(smoothed.variance)
    for errors in (scores, (scores**2 - 1) / np.sqrt(2)):
        assert np.abs(np.average(errors, axis=0, weights=posterior.weights)).max() < 4 / np.sqrt(posterior.ess)

    assert np.array_equal(posterior.observed, flow, equal_nan=True)
    gaps = np.isnan(flow)
    mean = posterior.weights @ smoothed.mean[:, gaps]
    spread = smoothed.variance[:, gaps] + posterior.theta[:, 1:] ** 2 + (smoothed.mean[:, gaps] - mean) ** 2
    scores = (posterior.predictive[:, gaps] - mean) / np.sqrt(posterior.weights @ spread)
    error = np.sqrt(1 / posterior.ess + 1 / len(scores))
    assert np.abs(scores.mean(axis=0)).max() < 4 * error and np.abs(scores.std(axis=0) - 1).max() < 4 * error

    axes = posterior.plot(kind="paths").axes[0]
    assert axes.get_ylabel() == "level" and axes.lines[0].get_xdata()[0] == 1871
    assert omc_mpi.compare(posterior, run(model, particles=50, budget=6000)).models[1]["probability"] > 0.2


def wandering(read):
    def step(level, year, theta, rng):
        level = rng.normal(level, 0.3)
        return level, read(rng, level + theta[0])

    return Steps(lambda theta, rng, n: np.zeros(n), step, range(2001, 2001 + TIMES), vectorized=True)


def test_a_collapse_names_its_time():
    model = model_of(wandering(lambda rng, mean: rng.normal(mean, 0.2)), [3.0, 3.1, 2.9, 6.5, 3.0, 3.2])
    assert "collapses at the time 2004" in run(model, budget=20_000).warnings[0]


def test_an_impossible_reading_is_refused_by_its_time():
    model = model_of(wandering(lambda rng, mean: rng.binomial(10, norm.cdf(mean - 3))), [5, 4, 11, 5, 6, 5])
    with pytest.raises(InputError, match="No filter got past the time 2003"):
        run(model, budget=10_000)


@pytest.mark.parametrize(
    ("read", "said"),
    [
        (lambda rng, mean: np.abs(rng.normal(mean - 3)), "Several values of its draw"),
        (
            lambda rng, mean: np.abs(mean - 3 + np.random.default_rng(rng.integers(2**31)).normal(size=len(mean))),
            "draw",
        ),
    ],
)
def test_a_reading_that_cannot_be_pinned_says_so(read, said):
    with pytest.raises(InputError, match=said):
        run(model_of(wandering(read)), method="exact")


@pytest.mark.long
def test_auto_then_turns_to_synthetic(capsys):
    posterior = run(model_of(wandering(lambda rng, mean: np.abs(rng.normal(mean - 3)))), budget=6000, quiet=False)
    assert posterior.settings["method"] == "synthetic" and "cannot be pinned" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("start", "step", "said"),
    [
        (lambda theta, rng, n: np.zeros(n), lambda state, *_: state, "return state, reading"),
        (
            lambda theta, rng, n: np.zeros((2, n)),
            lambda state, t, theta, rng: (state, rng.normal(state[0])),
            "first axis",
        ),
    ],
)
def test_a_misshapen_step_is_refused(start, step, said):
    with pytest.raises(InputError, match=said):
        run(model_of(Steps(start, step, range(TIMES), vectorized=True), np.arange(TIMES)))


@pytest.mark.long
def test_a_plain_series_is_told_of_steps(tmp_path, capsys):
    from omc_mpi.cli.main import main

    source = """
import numpy as np, omc_mpi
simulate = lambda theta, rng: rng.normal(np.cumsum(rng.normal(0, theta[0], 12)), 1)
model = omc_mpi.Model(simulate, {"drift": omc_mpi.priors.Uniform(0.5, 2)}, np.arange(12) / 2)
"""
    (tmp_path / "walk.py").write_text(source)
    common = ["--model", str(tmp_path / "walk.py")]
    for command in (["check", *common], ["run", *common, "--budget=1500", f"--output={tmp_path}/walk.nc"]):
        assert main(command) == 0
        assert "write it as omc_mpi.Steps" in capsys.readouterr().err
