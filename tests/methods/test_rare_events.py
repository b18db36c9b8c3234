"""Simulators that are not what a few probes say: `exact` must get them right, or say that it cannot."""

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi import InputError, Model
from omc_mpi.methods.exact.pinning import inspection
from omc_mpi.priors import Gamma, Normal, Uniform
from tests.methods.test_pinning import assert_right, exact

norm, binom, poisson = stats.norm, stats.binom, stats.poisson
PLATES = np.array([41, 38, 0, 45, 36])
HIGH = np.array([3.1, 2.6, 3.4, 2.9, 3.3])
OUTLIER = np.array([0.1, -0.2, 0.3, 0.0, 6.0])
HIGH_LEVEL = stats.multivariate_normal(np.zeros(5), 0.25 * np.eye(5) + 9)


def failing_plates(theta, rng):
    counts = rng.binomial(100, theta[0], 5)
    counts[rng.random(5) < 0.001] = 0
    return counts


def failing_in_the_middle(theta, rng):
    state = rng.choice(3, 5, p=[0.98, 0.015, 0.005])
    return np.where(state == 1, 0, rng.binomial(100, theta[0], 5))


def with_an_extra_draw(theta, rng):
    level = theta[0]
    if rng.random() < 0.002:
        level += rng.normal(0, 3)
    return rng.normal(level, 0.5, 5)


def in_the_priors_tail(theta, rng):
    return rng.laplace(theta[0], 1, 5) if theta[0] > 2.2 else rng.normal(theta[0], 1, 5)


def exploding(theta, rng):
    return np.zeros(5) if theta[0] < -2 else rng.normal(theta[0], 1, 5)


def together(densities):
    return densities.prod(axis=1, keepdims=True)


def shifted(chance):
    return lambda t: (1 - chance) * together(norm.pdf(HIGH, t, 0.5)) + chance * together(norm.pdf(HIGH, t + 6, 0.5))


def plate_likelihood(chance):
    return lambda p: (1 - chance) * binom.pmf(PLATES, 100, p) + chance * (PLATES == 0)


RIGHT = {
    "a count that is replaced by the data": (failing_plates, Uniform(0, 1), PLATES, plate_likelihood(0.001)),
    "a rare category between two others": (failing_in_the_middle, Uniform(0, 1), PLATES, plate_likelihood(0.015)),
    "an extra draw": (
        with_an_extra_draw, Normal(), HIGH,
        lambda t: 0.998 * together(norm.pdf(HIGH, t, 0.5)) + 0.002 * HIGH_LEVEL.pdf(HIGH - t)[:, None],
    ),
    "a branch in the prior's tail": (
        in_the_priors_tail, Normal(), HIGH, lambda t: np.where(t > 2.2, stats.laplace.pdf(HIGH, t), norm.pdf(HIGH, t))
    ),
    "an early exit": (exploding, Normal(), HIGH, lambda t: norm.pdf(HIGH, t)),
    "two things at once": (
        lambda t, rng: rng.normal(t + 6 * (rng.random(2) < 0.03).all(), 0.5, 5), Normal(-3, 1), HIGH, shifted(0.0009)
    ),
    "a narrow range in the middle": (
        lambda t, rng: rng.normal(t + 6 * (abs(rng.random() - 0.4) < 0.005), 0.5, 5), Normal(-3, 1), HIGH, shifted(0.01)
    ),
    "a rare category between different ones": (
        lambda t, rng: rng.normal(t + rng.choice([0, 6, 0.01], p=[0.6, 0.001, 0.399]), 0.5, 5), Normal(-3, 1), HIGH,
        shifted(0.001),
    ),
    "a rare wide error": (
        lambda t, rng: rng.normal(t, np.where(rng.random(5) < 0.001, 5, 0.3)), Normal(0, 2), OUTLIER,
        lambda t: 0.999 * norm.pdf(OUTLIER, t, 0.3) + 0.001 * norm.pdf(OUTLIER, t, 5),
    ),
    "a rare added error": (
        lambda t, rng: rng.normal(t + (rng.random(5) < 0.001) * rng.normal(0, 5, 5), 0.3), Normal(0, 2), OUTLIER,
        lambda t: 0.999 * norm.pdf(OUTLIER, t, 0.3) + 0.001 * norm.pdf(OUTLIER, t, np.hypot(5, 0.3)),
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", RIGHT)
def test_a_rare_event_gets_its_weight(name):
    simulate, prior, observed, likelihood = RIGHT[name]
    posterior = exact(Model(simulate, {"theta": prior}, observed), method="auto", budget=6000, particles=600)
    assert posterior.settings["method"] == "exact"
    assert_right(posterior, prior, likelihood, least_ess=150)


def until_seen(theta, rng):
    while True:
        counts = rng.poisson(theta[0], 6)
        if counts.any():
            return counts


def test_a_retry_that_pinned_data_never_set_off_is_refused():
    with pytest.raises(InputError, match="as a retry does.*--method"):
        exact(Model(until_seen, {"rate": Uniform(0.01, 9)}, [0, 1, 0, 0, 0, 0]), budget=3000)


def test_a_reading_that_several_draws_make_at_times_is_warned_of_and_auto_gives_way(capsys):
    def simulate(theta, rng):
        return np.where(rng.random(5) < 0.001, rng.integers(0, 50, (2, 5)).sum(axis=0), rng.poisson(theta[0], 5))

    model = Model(simulate, {"rate": Gamma(2)}, [1, 2, 1, 3, 2])
    assert any("another draw takes the place" in each for each in exact(model, budget=3000).warnings)
    assert omc_mpi.sample(model, budget=1000).settings["method"] == "synthetic"


def test_a_branch_that_the_pilot_never_met_is_warned_of():
    def simulate(theta, rng):
        if 0 < theta[0] < 0.002:
            rng.normal()
        return rng.normal(theta[0], 1, 2)

    warnings = exact(Model(simulate, {"theta": Normal()}, [0, 0]), particles=6000).warnings
    assert any("made other draws" in each for each in warnings)


@pytest.mark.parametrize(("prior_mean", "warns"), [(-3, True), (3, False)])
def test_an_event_too_rare_to_meet_is_warned_of_if_the_data_are_unlikely_without_it(prior_mean, warns):
    def simulate(theta, rng):
        return rng.normal(theta + 6 * (abs(rng.random() - 0.4) < 1e-7), 0.5, 5)

    posterior = exact(Model(simulate, {"theta": Normal(prior_mean, 1)}, HIGH), budget=2000)
    assert any("rare event" in each for each in posterior.warnings) == warns


def test_the_audit_is_what_finds_the_failed_plate(monkeypatch):
    monkeypatch.setattr(inspection, "corrected", lambda readings, *_, **__: readings)
    posterior = exact(Model(failing_plates, {"p": Uniform(0, 1)}, PLATES), budget=3000)
    assert posterior.mean()[0] < 0.35 < PLATES[PLATES > 0].mean() / 100


def test_noise_behind_a_seed_is_named_and_auto_gives_way(capsys):
    def simulate(theta, rng):
        library = np.random.default_rng(rng.integers(2**31))
        return rng.poisson(library.gamma(8, 10 ** theta[0] / 8, 10))

    model = Model(simulate, {"size": Uniform(2, 4)}, simulate([3], np.random.default_rng(1)))
    assert omc_mpi.sample(model, budget=1500).settings["method"] == "synthetic"
    omc_mpi.sample(model, budget=1500, method="exact")
    assert "as behind a seed" in capsys.readouterr().err


def test_a_run_that_met_a_branch_late_can_be_extended(tmp_path):
    simulate, prior, observed, likelihood = RIGHT["a branch in the prior's tail"]
    model = Model(simulate, {"theta": prior}, observed)
    exact(model, budget=1500, output=tmp_path / "out.nc")
    assert list(tmp_path.glob("*/pinned1.surprised.choice.record"))
    assert_right(exact(model, budget=5000, output=tmp_path / "out.nc"), prior, likelihood)


def test_a_small_fit_owns_that_it_may_smooth_over_a_switch_that_was_seen():
    def glitching(theta, rng):
        return np.where(rng.random(5) < 0.02, rng.uniform(0, 9, (2, 5)).mean(axis=0), rng.normal(theta[0], 1, 5))

    posterior = omc_mpi.sample(Model(glitching, {"a": Normal()}, HIGH), budget=1000, quiet=True)
    assert posterior.settings["method"] == "synthetic"
    assert any("smooth over such events" in warning for warning in posterior.warnings)


def test_a_rare_switch_that_wakes_many_counts_leaves_the_search_open():
    def bad_day(theta, rng):
        readings = rng.normal(theta[0], 1, 5)
        return readings + rng.integers(1, 4, 5) if rng.random() < 0.001 else readings

    posterior = exact(Model(bad_day, {"a": Normal()}, HIGH), particles=200, budget=3000)
    assert any("searches agreed on the modes" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(("lower", "warns"), [(-np.inf, True), (-15, False)])
def test_a_fold_far_out_in_the_prior_is_warned_of(lower, warns):
    model = Model(lambda t, rng: abs(rng.normal(t[0], 0.5, 5) + 22), {"a": Normal(0, 10, lower=lower)}, HIGH + 6)
    posterior = exact(model, particles=200, budget=2000)
    assert any("mirror image" in warning for warning in posterior.warnings) == warns
