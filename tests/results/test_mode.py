"""`Posterior.mode` against densities whose highest point is known."""

import numpy as np
import pytest
from scipy import stats

from tests.posteriors import made_up

SIZE = 2000
TOLERANCE = 0.35
"""In sds. A mode's error falls only as about the cube root of the ESS, and this is four of those."""


@pytest.mark.parametrize(("law", "mode"), [(stats.gamma(2), 1), (stats.beta(6, 2), 5 / 6), (stats.expon(), 0)])
def test_a_skewed_or_bounded_parameter(law, mode):
    theta = law.rvs((SIZE, 1), random_state=0)
    (found,) = made_up(theta).mode()
    assert abs(found - mode) < TOLERANCE * law.std() and theta.min() <= found + 1e-12


def test_the_joint_mode_is_not_that_of_each_marginal():
    covariance = 0.25 * np.array([[1, 0.9], [0.9, 1]])
    theta = np.exp(np.random.default_rng(0).multivariate_normal([0, 0], covariance, SIZE))
    logs = np.log(made_up(theta).mode())
    assert logs == pytest.approx(-covariance.sum(axis=1), abs=TOLERANCE * 0.5)
    assert (logs < -0.25).all()


def test_weights_count_and_the_higher_of_two_modes_wins():
    theta = np.linspace(-8, 8, SIZE)
    density = 0.6 * stats.norm(-3, 1.5).pdf(theta) + 0.4 * stats.norm(4, 0.4).pdf(theta)
    assert made_up(theta[:, None], density).mode()[0] == pytest.approx(4, abs=TOLERANCE * 0.4)


def test_discrete_parameters_take_their_likeliest_value_and_the_others_follow():
    rng = np.random.default_rng(0)
    count = rng.choice([1, 2, 7], SIZE, p=[0.3, 0.2, 0.5])
    found = made_up(np.column_stack([count, rng.normal(3 * count), np.full(SIZE, 0.5)])).mode()
    assert found[0] == 7 and found[1] == pytest.approx(21, abs=TOLERANCE) and found[2] == 0.5


def test_too_few_points_give_their_median():
    assert made_up(np.array([[0.5], [1.5], [9.5]])).mode().tolist() == [1.5]
