"""Outputs and observed data of every kind: labels, gaps and summaries."""

from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtri

import omc_mpi
from omc_mpi import InputError, Model
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference
from tests.toys import assert_agrees, run

Pair = namedtuple("Pair", "height depth")
YEARS = [1990, 1991, 1992]
FRAME = pd.DataFrame({"prey": [1.0, 2, 3], "predator": [4.0, 5, 6]}, index=pd.Index(YEARS, name="year"))
CUBE = xr.DataArray(FRAME.to_numpy(), {"year": YEARS, "species": list(FRAME)})
SCALARS = {
    "dict": {"height": 1.0, "depth": 5.0},
    "series": pd.Series({"height": 1.0, "depth": 5.0}),
    "tuple": Pair(1.0, 5.0),
    "array": xr.DataArray([1.0, 5.0], {"what": ["height", "depth"]}),
    "dataset": xr.Dataset({"height": 1.0, "depth": 5.0}),
    "row": pd.DataFrame({"height": [1.0], "depth": [5.0]}),
    "record": np.array((1.0, 5.0), [("height", float), ("depth", float)]),
}
TABLES = {"frame": FRAME, "array": CUBE, "dataset": CUBE.to_dataset("species"), "dict": dict(FRAME)}
SHUFFLED = {
    "frame": FRAME.iloc[[2, 0, 1], ::-1].assign(extra="text"),
    "array": CUBE[::-1, ::-1].T,
    "dataset": CUBE[::-1, ::-1].to_dataset("species"),
    "dict": {"predator": [4, 5, 6], "prey": FRAME.prey[::-1], "extra": 0},
}


def returning(returned, observed, **keywords):
    return Model(lambda theta, rng: returned, {"a": Normal()}, observed, **keywords)


def statistics(model):
    return model._statistics(np.zeros(1), None).tolist()


@pytest.mark.parametrize("kind", SCALARS)
def test_named_statistics_are_matched_by_name(kind):
    for other in ({"depth": 5.0, "height": 1.0}, pd.Series({"depth": 5.0, "height": 1.0})):
        assert statistics(returning(SCALARS[kind], other)) == [5, 1]
        model = returning(other, SCALARS[kind], scale=other)
        assert statistics(model) == model.scale.tolist() == [1, 5] and model.statistic_names == ("height", "depth")
        assert model._with_observed(other).observed.tolist() == [1, 5]


@pytest.mark.parametrize("observed", TABLES)
@pytest.mark.parametrize("returned", SHUFFLED)
def test_tables_are_matched_along_every_axis(observed, returned):
    model = returning(SHUFFLED[returned], TABLES[observed], scale={"predator": 2, "prey": 1})
    assert statistics(model) == model.observed.tolist() == model._with_observed(SHUFFLED[returned]).observed.tolist()
    entry = model.statistic_names.index("predator[1]")
    assert (model.observed[entry], model.scale[entry]) == (5, 2)


@given(st.permutations(range(5)), st.lists(st.booleans(), min_size=4, max_size=4))
def test_labels_and_gaps_in_any_order(order, gaps):
    full = pd.Series(np.arange(5.0), index=0.1 * np.arange(5))
    model = returning(full.iloc[order].rename(lambda time: round(time, 1)), full.mask([*gaps, False]), missing="skip")
    assert statistics(model) == model.observed.tolist() == np.flatnonzero(np.logical_not([*gaps, False])).tolist()


@pytest.mark.parametrize(
    ("returned", "observed", "words"),
    [
        ({"height": 1, "width": 2}, SCALARS["dict"], "Return 'depth' too"),
        (pd.Series({"h": 1, "d": 5}), SCALARS["dict"], "'h', 'd', but observed has 'height', 'depth'"),
        (FRAME.rename(lambda year: year + 1), FRAME, "Return '1990' too"),
        (CUBE.rename(year="time"), CUBE, "dimensions"),
        (np.ones((3, 2)), np.ones((2, 3)), r"shape \(3, 2\).*shape \(2, 3\)"),
        (np.ones(6), FRAME, r"shape \(6,\)"),
        ({"prey": [1, 2], "predator": [1, 2, 3, 4]}, dict(FRAME), r"for 'prey' shape \(2,\)"),
        (pd.Series([1, 2, 3]), pd.Series([3, 1, 2]).sort_values(), "sort_index"),
    ],
)
def test_what_cannot_be_matched_is_refused(returned, observed, words):
    with pytest.raises(InputError, match=words):
        run(returning(returned, observed))


def test_a_series_in_another_order_gives_the_right_posterior():
    def simulate(theta, rng):
        return pd.Series(rng.normal(theta, 0.1), ["height", "depth"])

    priors, truth = {"a": Normal(0, 10), "b": Normal(0, 10)}, pd.Series({"b": 5, "a": 1})
    posterior = run(Model(simulate, priors, {"depth": 5.0, "height": 1.0}, truth=truth), 150)
    assert_agrees(posterior, Reference([stats.norm(1, 0.1).cdf, stats.norm(5, 0.1).cdf]))
    assert posterior.truth.tolist() == [1, 5]


@pytest.mark.parametrize(
    "observed",
    [
        [1, np.nan, 3],
        [1, None, 3],
        [1, "", 3],
        np.ma.masked_equal([1, -999, 3], -999),
        [1, np.ma.masked, 3],
        pd.Series([1, None, 3], dtype="Int64"),
        pd.Series([1, pd.NA, 3]),
        {"y": np.ma.masked_equal([1, -999, 3], -999)},
    ],
)
def test_every_kind_of_gap_is_skipped_or_refused(observed):
    model = returning([7, np.nan, 9], observed, missing="skip", scale=[1, np.nan, 2])
    assert (model.observed.tolist(), statistics(model), model.scale.tolist()) == ([1, 3], [7, 9], [1, 2])
    with pytest.raises(InputError, match='missing="skip"'):
        returning([7, 8, 9], observed)


@pytest.mark.parametrize("method", ["omc", "exact", "robust", "rejection", "importance", "smc", "aw-smc"])
def test_gaps_are_left_out_and_counted_under_every_method(method, capsys):
    model = Model(
        lambda theta, u: {"y": theta + ndtri(u)},
        {"a": Normal()},
        {"y": [np.nan, 2, np.nan]},
        3,
        vectorized=True,
        missing="skip",
        jacobian=lambda theta, u: np.array([[[np.nan], [1], [0]]] * len(u)),
    )
    posterior = omc_mpi.sample(model, method=method, particles=300, epsilon=[0.5, 0.1])
    assert_agrees(posterior, Reference([stats.norm(1, 0.5**0.5).cdf]), 60)
    assert "2 of the 3 observed statistics" in capsys.readouterr().err and posterior.statistic_names == ("y[1]",)


@pytest.mark.parametrize("vectorized", [False, True])
@pytest.mark.parametrize("summarize", [np.mean, np.nanmean])
def test_simulated_raw_data_get_the_gaps_of_the_observed(summarize, vectorized):
    observed = np.where(np.arange(40) < 4, 1.0, np.nan)
    keywords = {"summarize": summarize, "missing": "skip", "vectorized": vectorized}
    posterior = run(Model(lambda theta, u: theta + ndtri(u), {"a": Normal(0, 100)}, observed, 40, **keywords), 200)
    assert_agrees(posterior, Reference([stats.norm(1, 0.5).cdf]))


def test_summarize_gets_simulated_data_in_the_observed_form():
    observed = pd.DataFrame({"site": list("aabb"), "y": [1, np.nan, 3, 5]})
    returned = {"y": [10, 20, 30, 50], "site": list("aabb")}
    model = returning(returned, observed, summarize=lambda data: data.groupby("site").y.mean(), missing="skip")
    assert (model.statistic_names, model.observed.tolist(), statistics(model)) == (("a", "b"), [1, 4], [10, 40])
    by_position = returning(FRAME.iloc[::-1, ::-1], FRAME, summarize=lambda data: data.to_numpy()[0])
    assert statistics(by_position) == [1, 4]


@pytest.mark.parametrize("observed", [pd.Series([1.0, 3]), np.array([1.0, 3]), [1, 3], (1, 3), xr.DataArray([1, 3])])
@pytest.mark.parametrize("returned", [pd.Series([1.0, 3]), np.array([1.0, 3]), [1, 3]])
def test_summarize_means_the_same_for_both(observed, returned):
    model = returning(returned, observed, summarize=lambda data: data.std())
    assert statistics(model) == model.observed.tolist()


@pytest.mark.parametrize("sizes", [[5, 6], [5, 6, 7]])
def test_each_series_in_a_tuple_has_its_own_gaps(sizes):
    keywords = {"summarize": lambda data: [data[0].mean(), len(data[1])], "missing": "skip"}
    model = returning(([10, 99, 30], sizes), ([1, np.nan, 3], sizes), **keywords)
    assert (model.observed.tolist(), statistics(model)) == ([2, len(sizes)], [20, len(sizes)])


def test_methods_may_replace_the_flat_simulator_or_the_statistics():
    model = returning(
        {"y": [4, 5, 6]}, {"y": [1, np.nan, 3]}, named=True, summarize=lambda x: x["y"] * 2, missing="skip"
    )
    flat = model._flattened()
    assert flat.simulate(np.zeros(1), None).tolist() == statistics(flat) == [8, 12]
    flat.simulate = lambda theta, rng: theta + 1
    assert statistics(flat) == [1] and statistics(model) == [8, 12]
    other = model._with_statistics(np.array([7.0, 9.0]))
    assert other.observed.tolist() == [7, 9] and statistics(other) == [8, 12]


def test_a_simulations_own_nan_is_no_gap():
    model = returning([1, 2, np.nan], [1, np.nan, 3], summarize=np.mean, missing="skip")
    with pytest.raises(ValueError, match="hold NaN"):
        statistics(model)


def test_raw_data_of_another_length_are_warned_of_unless_it_varies():
    def warnings(length):
        model = Model(lambda t, rng: rng.normal(t, 1, length(rng)), {"a": Normal()}, np.ones(5), summarize=np.mean)
        return " ".join(run(model, 20, starts=1).warnings)

    assert "gives 9 raw values, but 5 were observed" in warnings(lambda rng: 9)
    assert "raw values" not in warnings(lambda rng: 5) + warnings(lambda rng: rng.integers(1, 1000))


def test_jax_follows_names_labels_gaps_and_discrete_parameters():
    jnp = pytest.importorskip("jax.numpy")
    from omc_mpi.simulation.calling.binding import model_functions

    def simulate(p, u):
        return {"late": p["b"] * p["k"] + u, "early": jnp.exp(p["b"][0]) * p["size"]}

    priors, observed = {"k": stats.poisson(2), "b": Normal([0, 0]), "size": 3}, {"early": 1, "late": [np.nan, 1]}
    functions = model_functions(Model(simulate, priors, observed, 2, named=True, missing="skip", jacobian="jax"))
    theta, u = np.array([[1.8, 0, 5]]), np.full((1, 2), 0.5)
    assert functions["simulate"].evaluate(theta, u).tolist() == [[3, 10.5]]
    assert functions["jacobian"].evaluate(theta, u).tolist() == [[[0, 3, 0], [0, 0, 2]]]
