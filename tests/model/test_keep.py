"""A `keep` that cannot serve is refused within a few simulations, with its cause."""

import numpy as np
import pandas as pd
import pytest

import omc_mpi
from benchmarks.support.launching import ROOT
from omc_mpi import InputError, Model
from omc_mpi.priors import Normal
from omc_mpi.runtime.job import make_job
from omc_mpi.simulation.checks.preflight import preflight

PRIORS = {"level": Normal(), "pair": Normal([0, 0]), "fixed": 1.0}
Y = [0.5, 1.0]


def returning(make, observed=Y, **keywords):
    def simulate(theta, rng):
        simulate.calls += 1
        return make(rng.normal(theta.sum(), 1, 2), theta)

    simulate.calls = 0
    return Model(simulate, PRIORS, observed, **{"keep": ["site"]} | keywords)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"keep": True}, "must be a list of names"),
        ({"keep": ["site", 1]}, "must be a list of names"),
        ({"keep": [""]}, "must be a list of names"),
        ({"keep": ["pair"]}, "'pair', which priors has too"),
        ({"keep": ["fixed"]}, "'fixed', which priors has too"),
        ({"observed": {"site": Y}}, "'site', which observed has too"),
        ({"observed": pd.DataFrame({"site": Y})}, "'site', which observed has too"),
        ({"observed": {"site": Y}, "summarize": lambda data: data["site"].mean()}, "'site', which observed has too"),
    ],
)
def test_bad_names_are_refused_with_the_model(keywords, cause):
    with pytest.raises(InputError, match=cause):
        returning(None, **keywords)


@pytest.mark.parametrize(
    ("make", "keywords", "cause"),
    [
        (lambda y, theta: y, {}, "ndarray, but keep needs a dict"),
        (lambda y, theta: {"y": y, "sites": y}, {}, "the names 'y', 'sites', but keep names 'site'"),
        (lambda y, theta: {"y": y, "site": "north"}, {}, "'north' for 'site'"),
        (lambda y, theta: {"y": y, "site": [y, [1]]}, {}, "Give a real number or an array"),
        (lambda y, theta: {"y": y, "site": {"a": y}}, {}, "Give a real number or an array"),
        (lambda y, theta: {"y": y, "site": np.ones(1 + int(99 * abs(y[0])))}, {}, "in one simulation and"),
        (lambda y, theta: {"y": y, "site": np.ones(10**5)}, {}, "past the limit"),
        (lambda y, theta: {"y": y, "site": y}, {"derived": lambda theta: {"site": 1}}, "which keep names too"),
    ],
)
def test_bad_output_is_refused_by_the_first_checks(make, keywords, cause):
    model = returning(make, **keywords)
    with pytest.raises(InputError, match=cause):
        omc_mpi.sample(model, quiet=True)
    assert model.simulate.calls < 20


def test_a_shape_that_seldom_varies_is_refused_by_the_first_round():
    model = returning(lambda y, theta: {"y": y, "site": np.ones(1 + (theta[1] > 1.5))})
    preflight(model, seed=0)
    with pytest.raises(InputError, match=r"'site', which has the shape \(1,\) in some simulations"):
        omc_mpi.sample(model, quiet=True, budget=5000)
    assert model.simulate.calls < 500


def test_a_vectorised_simulator_must_give_rows():
    model = Model(lambda theta, u: {"y": theta + u, "site": 1.0}, {"a": Normal()}, [0], 1, vectorized=True, keep="site")
    with pytest.raises(InputError, match="needs a row for each particle"):
        preflight(model, seed=0)


@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"observed": {"y": Y}},
        {"observed": pd.DataFrame({"y": Y})},
        {"summarize": np.mean},
        {"observed": {"y": Y}, "summarize": lambda data: sum(part.sum() for part in data.values())},
    ],
)
def test_the_kept_values_are_no_part_of_the_data(keywords):
    checks = preflight(returning(lambda y, theta: {"site": np.full((2, 3), np.nan), "y": y}, **keywords), seed=0)
    assert np.isfinite(checks.statistics).all() and checks.kept["site"].shape == (2, 2, 3)


def test_the_example_keeps_its_subjects_and_derives_a_half_life():
    job = make_job(ROOT / "examples" / "theophylline.py")
    shapes = {name: values.shape[1:] for name, values in preflight(job.model, seed=0).kept.items()}
    assert shapes == dict.fromkeys(["absorption", "volume", "clearance"], (12,))
    assert job.derived.shapes == {"half_life": ()} and len(job.model.observed) == 120
