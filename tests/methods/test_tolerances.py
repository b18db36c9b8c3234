"""Methods with an ε choose the statistics' units, and say when ε has moved the posterior."""

import numpy as np
import pytest
from scipy import special

import omc_mpi
from omc_mpi import Model
from omc_mpi.priors import Normal, Uniform

z = special.ndtri
ONE = {"a": Normal()}


def sample(model, method, **options):
    return omc_mpi.sample(model, method=method, quiet=True, **options)


def is_doubted(posterior):
    return any("too narrow, too wide or shifted" in warning for warning in posterior.warnings)


def in_units(units, **keywords):
    """The posterior is N(0.5, 1/9)."""
    return Model(
        lambda t, u: (t + 0.5 * z(u)) * units, ONE, np.multiply([0.25, 0.875], units), 2, vectorized=True, **keywords
    )


@pytest.mark.parametrize("method", ["omc", "robust", "smc"])
def test_units_do_not_matter_under_an_automatic_epsilon(method, capsys):
    posterior = omc_mpi.sample(in_units([1e-3, 1e4]), method=method, particles=1000)
    assert "Scaled the statistics by their noise" in capsys.readouterr().err and not posterior.warnings
    assert posterior.scale == pytest.approx([5e-4, 5e3], rel=4 / np.sqrt(2 * 32))
    error = 4 / 3 / np.sqrt(posterior.ess)
    assert posterior.ess > 60 and [*posterior.mean(), *posterior.std()] == pytest.approx([0.5, 1 / 3], abs=error)


@pytest.mark.parametrize(("keywords", "options"), [({"scale": 1}, {}), ({}, {"epsilon": 1})])
def test_a_given_scale_or_epsilon_keeps_its_units(keywords, options):
    assert (sample(in_units([1, 2], **keywords), "smc", particles=50, **options).scale == 1).all()


def test_rounds_that_are_added_keep_the_chosen_units(tmp_path):
    model, options = in_units([1, 1e4]), {"particles": 100, "output": tmp_path / "out.nc"}
    first = sample(model, "smc", **options)
    rounds = [row.epsilon for row in first.rounds]
    second = sample(model, "smc", epsilon=[*rounds, 0.9 * rounds[-1]], **options)
    assert (
        np.array_equal(second.scale, first.scale)
        and [row.epsilon for row in second.rounds[:-1]] == rounds
        and second.ess > 30
    )
    assert np.array_equal(omc_mpi.load(options["output"]).scale, first.scale)


def shared_noise(theta, u):
    """Only the difference tells of θ, and no scale brings it out."""
    return 30 * z(u[:, :1]) + np.hstack([theta + 0.1 * z(u[:, 1:]), 0 * theta])


def correlated(theta, u):
    """No statistic's mean or spread tells of θ."""
    first, second = z(u).T
    return np.column_stack([first, theta[:, 0] * first + np.sqrt(1 - theta[:, 0] ** 2) * second])


WIDE = {
    "wide": (Model(lambda t, u: t + 0.1 * z(u), ONE, [0], 1, vectorized=True), 0.4),
    "shifted": (Model(lambda t, u: t + z(u), ONE, [4], 1, vectorized=True), 3),
    "shared noise": (Model(shared_noise, ONE, [1, 0], 2, vectorized=True), 5),
    "products": (Model(correlated, {"a": Uniform(-1, 1)}, [2.5, 2.5], 2, vectorized=True), 6),
    "many": (Model(lambda t, u: t + z(u), ONE, np.ones(20), 20, vectorized=True), 8),
}


@pytest.mark.parametrize("particles", [300, 3000])
@pytest.mark.parametrize("case", WIDE)
def test_an_epsilon_that_moves_the_posterior_is_doubted_at_any_size(case, particles):
    model, epsilon = WIDE[case]
    assert is_doubted(sample(model, "rejection", epsilon=epsilon, particles=particles))


@pytest.mark.parametrize("method", ["robust", "smc"])
def test_a_budget_that_ends_at_a_wide_epsilon_is_doubted(method):
    assert is_doubted(sample(WIDE["shared noise"][0], method, epsilon=[20, 5], budget=8000))


@pytest.mark.parametrize("method", ["robust", "rejection", "importance", "smc", "aw-smc"])
def test_a_harmless_epsilon_is_not(method):
    assert sample(WIDE["wide"][0], method, epsilon=[0.4, 0.05], particles=300).warnings == ()
