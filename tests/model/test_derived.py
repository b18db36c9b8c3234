"""`derived` gets θ as the simulator does, is refused at once if it is bad, and never costs a posterior."""

import math

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from omc_mpi.methods import METHODS
from omc_mpi.model.derived import Derived
from omc_mpi.priors import Normal
from omc_mpi.runtime.deriving import with_derived
from tests.posteriors import made_up

PRIORS = {"a": Normal(), "b": Normal([0, 0], 1), "k": stats.poisson(3), "n": 30}
THETA = np.array([[0.5, 1, 2, 3], [-1, 4, 5, 0]])


def never(theta, u):
    pytest.fail("The simulator was called.")


def model_with(derived, **keywords):
    return omc_mpi.Model(never, PRIORS, [0.0], u_dim=1, derived=derived, **keywords)


def derived_at(theta, derived, weights=None, **keywords):
    return with_derived(made_up(theta, weights), Derived.tested(model_with(derived, **keywords), particles=10))


@pytest.mark.parametrize(
    ("derived", "keywords"),
    [
        (lambda t: {"x": t[0] + 30 * t[3], "y": 2 * t[1:3]}, {}),
        (lambda t: {"x": t[:, 0] + 30 * t[:, 3], "y": 2 * t[:, 1:3]}, {"vectorized": True}),
        (lambda p: {"x": p["a"] + sum(p["n"] for _ in range(p["k"])), "y": list(2 * p["b"])}, {"named": True}),
        (lambda p: {"x": p["a"] + p["n"] * p["k"], "y": 2 * p["b"]}, {"named": True, "vectorized": True}),
    ],
)
def test_it_takes_the_parameters_as_the_simulator_does(derived, keywords):
    np.testing.assert_equal(derived_at(THETA, derived, **keywords).extras, {"x": [90.5, -1], "y": [[2, 4], [8, 10]]})


def test_it_may_change_its_argument_and_reuse_its_result():
    result = np.zeros(1)

    def derived(theta):
        theta *= 2
        result[0] = theta[0]
        return {"twice": result}

    posterior = derived_at(THETA.copy(), derived)
    assert np.array_equal(posterior.theta, THETA) and posterior.extras["twice"].tolist() == [[1], [-2]]


@pytest.mark.parametrize(
    ("derived", "keywords", "words"),
    [
        ({"x": 1}, {}, "must be a function"),
        (lambda t: t[0], {}, "float64, not a dict"),
        (lambda t: None if t[0] > 1 else {"x": 1}, {}, "NoneType, not a dict"),
        (lambda t, rng: {}, {}, "TypeError.*one argument"),
        (lambda p: {"x": p["a"]}, {}, "IndexError.*named=True"),
        (lambda p: {"x": p["typo"]}, {"named": True}, "KeyError: 'typo'"),
        *[(lambda t, name=name: {name: 1}, {}, "name of a parameter") for name in ("a", "b", "b[1]", "n")],
        (lambda t: {"x": t, "x[0]": 1}, {}, "twice"),
        *[(lambda t, name=name: {name: 1}, {}, "with text") for name in (3, " ")],
        *[(lambda t, name=name: {name: 1}, {}, "netCDF") for name in ("x\0y", "\udc80")],
        *[(lambda t, x=x: {"x": x}, {}, "real number") for x in ("1", None, 1j, [], [1, [2, 3]], {"y": 1})],
        (lambda t: {"x": np.ones(1 + int(t[3]))}, {}, "at one θ and .* at another"),
        (lambda t: {"x" if t[0] > 0 else "y": 1}, {}, "'x', 'y' at some θ only"),
        (lambda t: {"x": np.ones(30_000)}, {}, "past the limit"),
        (lambda t: {"x": t[0]}, {"vectorized": True}, r"theta\[:, 0\]"),
        (lambda t: {"x": t[:, 0] / t.sum()}, {"vectorized": True}, "changes with the other rows"),
    ],
)
def test_a_bad_function_is_refused_before_any_simulation(derived, keywords, words, tmp_path):
    with pytest.raises(omc_mpi.InputError, match=words):
        omc_mpi.sample(model_with(derived, **keywords), output=tmp_path / "out.nc")
    assert not list(tmp_path.iterdir())


def fussy(theta):
    if (theta[..., 0] > 50).any():
        raise SystemExit("too far")
    return {"x": theta[..., 0]}


@pytest.mark.parametrize(
    ("derived", "keywords", "words"),
    [
        (fussy, {}, "SystemExit: too far"),
        (fussy, {"vectorized": True}, "SystemExit: too far"),
        (lambda t: {"x": t[0] + 0 * np.sqrt(50 - t[0])}, {}, "NaN or infinity"),
        (lambda t: {"x": np.ma.masked_greater(t[0], 50)}, {}, "NaN or infinity"),
        (lambda t: {"x": t if t[0] > 50 else t[0]}, {}, "shape"),
    ],
)
def test_failing_at_some_points_gives_a_warning(derived, keywords, words):
    theta = np.outer([1.0, 99, 2], [1, 0, 0, 0])
    posterior = derived_at(theta, derived, np.array([1.0, 1, 2]), **keywords)
    np.testing.assert_equal(posterior.extras["x"], [1, np.nan, 2])
    (warning,) = posterior.warnings
    assert "'x' at points with 25%" in warning and "θ = [99, 0, 0, 0]" in warning and words in warning


def test_failing_at_a_rejected_point_spoils_no_weighted_sum():
    posterior = derived_at(THETA, lambda t: {"x": math.log(t[0])}, np.array([1.0, 0]))
    assert posterior.weights @ posterior.extras["x"] == math.log(0.5) and not posterior.warnings


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_them_at_no_simulations(method):
    def run(derived):
        model = omc_mpi.Model(lambda t, u: t + ndtri(u), {"a": Normal()}, [0.5], 1, vectorized=True, derived=derived)
        epsilon = None if method in ("auto", "exact", "synthetic") else 0.5
        return omc_mpi.sample(model, method=method, epsilon=epsilon, particles=100, budget=1500, quiet=True)

    plain = run(None)
    posterior = run(lambda t: {"square": t[:, 0] ** 2})
    assert plain.extras == {} and posterior.simulations == plain.simulations
    assert np.array_equal(posterior.extras["square"], plain.theta[:, 0] ** 2)
