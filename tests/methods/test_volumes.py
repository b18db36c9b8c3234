"""omc measures the weight of a root whose Jacobian is nearly singular, and leaves the others alone."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from benchmarks.methods.queue import LARGEST_SHIFT, LEAST_ESS, shift
from benchmarks.support.additive import Additive
from omc_mpi.methods.omc import volumes
from omc_mpi.methods.omc.outliers import Outliers
from omc_mpi.methods.omc.roots import Roots
from omc_mpi.priors import Normal, Uniform

RARE = 0.04  # The share of u-vectors that have a shallow slope.
SHALLOW = 1e-3
EPSILON = 0.1
PARTICLES = 2000
WIDTH = 20  # Of each uniform prior.
LOST = "took away"


def shelved(theta, u):
    """The identity, but a rare u-vector has a shelf that rises slowly from -1 to 1 in the first parameter."""
    shelf = np.clip(theta[:, 0], -1, 1)
    statistics = theta.copy()
    statistics[:, 0] -= np.where(u[:, 0] < RARE, (1 - SHALLOW) * shelf, 0.0)
    return statistics + 1e-5 * ndtri(u[:, 1:])


def shelved_model(dim=1, simulate=shelved):
    priors = {f"t{number}": Uniform(-WIDTH / 2, WIDTH / 2) for number in range(dim)}
    return omc_mpi.Model(simulate, priors, np.zeros(dim), dim + 1, vectorized=True)


def tilted_model(prior):
    """Linear for every u-vector."""

    def simulate(theta, u):
        return np.where(u[:, :1] < RARE, SHALLOW, 1.0) * theta + 1e-5 * ndtri(u[:, 1:])

    return omc_mpi.Model(simulate, {"t": prior}, [0], 2, vectorized=True)


def sample(model, **options):
    options = {"particles": PARTICLES, "epsilon": EPSILON, "optimizer": "newton"} | options
    return omc_mpi.sample(model, method="omc", quiet=True, **options)


def by_formula(model, **options):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Outliers, "beside", lambda *arguments: None)
        return sample(model, **options)


def measured_weights(model, **options):
    """Of the particles that the formula makes heavy. No other weight may change, and no root."""
    posterior = sample(model, **options)
    plain = by_formula(model, **options)
    heavy = plain.log_weights > np.median(plain.log_weights) + np.log(0.1 / SHALLOW)
    assert heavy.sum() > RARE * PARTICLES / 2
    assert np.array_equal(posterior.theta, plain.theta)
    assert np.array_equal(posterior.log_weights[~heavy], plain.log_weights[~heavy])
    return np.exp(posterior.log_weights[heavy])


def assert_unbiased(weights, expected):
    error = weights.std(ddof=1) / np.sqrt(len(weights))
    assert error < 0.03 * expected
    assert weights.mean() == pytest.approx(expected, abs=4 * error)


@pytest.mark.parametrize(("dim", "section_over_ball"), [(1, 1 / (2 * EPSILON)), (3, 3 / (4 * EPSILON))])
def test_a_measured_weight_is_the_mass_within_epsilon(dim, section_over_ball):
    """The set is a cylinder of length 2, with half an ε ball at each end."""
    assert_unbiased(measured_weights(shelved_model(dim)), (2 * section_over_ball + 1) / WIDTH**dim)


def test_an_ellipse_that_overruns_the_prior_holds_only_its_mass():
    assert_unbiased(measured_weights(tilted_model(Normal())), 1 / (2 * EPSILON))


def test_surplus_statistics_leave_a_smaller_ball():
    def simulate(theta, u):
        return np.column_stack([shelved(theta, u), np.full(len(u), 0.8 * EPSILON)])

    model = omc_mpi.Model(simulate, {"t": Uniform(-WIDTH / 2, WIDTH / 2)}, [0, 0], 2, vectorized=True, scale=[1, 1])
    radius = 0.6 * EPSILON
    assert_unbiased(measured_weights(model), (1 / radius + 1) / WIDTH)


def test_two_roots_in_one_set_share_its_mass():
    def simulate(theta, u):
        return np.where(u[:, :1] < RARE, SHALLOW, 1.0) * (np.abs(theta) - 1) + 1e-5 * ndtri(u[:, 1:])

    posterior = sample(omc_mpi.Model(simulate, {"t": Normal()}, [0], 2, vectorized=True))
    totals = np.bincount(posterior.index, np.exp(posterior.log_weights))
    paired = np.bincount(posterior.index) == 2
    rare = paired & ~np.isclose(totals, 2 * stats.norm.pdf(1), rtol=0.1)
    assert rare.sum() > RARE * PARTICLES / 4
    assert_unbiased(totals[rare], 1 / (2 * EPSILON))


def test_a_large_ellipse_that_is_right_keeps_its_weight_to_the_bit():
    model = tilted_model(Normal())
    posterior = sample(model, epsilon=1e-5)
    plain = by_formula(model, epsilon=1e-5)
    assert np.array_equal(posterior.log_weights, plain.log_weights)
    large = np.count_nonzero(plain.log_weights > 0)
    assert posterior.simulations == plain.simulations + 4 * large  # A residual, its slope, and the two ends.
    assert not any(LOST in warning for warning in posterior.warnings)


def test_a_weight_that_only_the_prior_makes_large_is_not_measured():
    model = Additive(lambda theta: theta, [Normal(0, 0.1)], [2.0], 1.0).model()
    posterior = sample(model, epsilon=1)
    plain = by_formula(model, epsilon=1)
    assert np.array_equal(posterior.log_weights, plain.log_weights)
    assert posterior.simulations == plain.simulations


def test_a_later_particle_must_be_heavier_to_be_measured():
    roots = Roots.blank(3, dim=1).map(lambda values: values[:, None])
    roots.log_volume[:] = np.log(3)
    chosen = Outliers(log_weight=0.0, log_volume=0.0).among(roots, roots.log_volume, tasks=np.array([0, 3000, 3400]))
    assert chosen[:, 0].tolist() == [True, True, False]


def test_a_material_loss_of_weight_is_told():
    posterior = sample(shelved_model())
    lost = 1 - np.exp(posterior.log_evidence - by_formula(shelved_model()).log_evidence)
    assert any(f"{LOST} {lost:.0%}" in warning for warning in posterior.warnings)


@pytest.mark.parametrize(("spare", "measured"), [(-1, False), (30, True)])
def test_a_root_is_measured_only_if_its_limit_pays(spare, measured):
    limit = volumes.most_simulations(dim=1) + spare
    seen = []

    def counting(theta, u):
        seen.append(len(theta))
        return shelved(theta, u)

    posterior = sample(shelved_model(simulate=counting), max_simulations=limit)
    assert (posterior.log_weights.max() < np.log(0.1 / SHALLOW / WIDTH)) == measured
    assert posterior.simulations == sum(seen)


def test_more_budget_and_more_particles_keep_the_measured_weights(tmp_path):
    """Even the first budget pays for a whole pilot."""
    whole = sample(shelved_model(), particles=4000)
    output = tmp_path / "out.nc"
    for budget in (0.8 * whole.simulations, 0.9 * whole.simulations):
        assert sample(shelved_model(), particles=4000, budget=int(budget), output=output).simulations <= budget
    resumed = sample(shelved_model(), particles=4000, output=output)
    extended = sample(shelved_model(), particles=5000, output=output)
    assert np.array_equal(resumed.log_weights, whole.log_weights)
    assert np.array_equal(extended.log_weights[:4000], whole.log_weights)


def test_the_queue_survives_a_root_that_the_formula_gives_a_quarter_of_the_weight():
    posterior = omc_mpi.sample("mg1", method="omc", seed=41, quiet=True)
    assert posterior.ess > LEAST_ESS
    assert shift(posterior) < LARGEST_SHIFT
