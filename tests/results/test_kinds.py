"""Vectors and discrete parameters, in files, tables, plots and other libraries. Either ArviZ, 0.x or 1.x, will do."""

import dataclasses
import json

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import omc_mpi
from omc_mpi.results.estimate import PRIOR_LEVELS, whole_numbers
from omc_mpi.results.formats.naming import variables
from tests.posteriors import made_up
from tests.results.test_plots import labelled
from tests.results.test_results import output_of

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")


@pytest.fixture(scope="module")
def mixed():
    """`k` is 1, 2 or 4 with probabilities 0.2, 0.3 and 0.5, under a prior that is even from 0 to 4."""
    k = np.tile([1.0, 2.0, 4.0], 40)
    theta = np.column_stack([np.random.default_rng(0).normal(size=(120, 2)) + [10, 0], k])[:, [0, 2, 1]]
    continuous = stats.norm(0, 9).ppf(PRIOR_LEVELS)
    prior = np.column_stack([continuous, stats.randint(0, 5).ppf(PRIOR_LEVELS), continuous])
    return made_up(theta, k + 1, ("effect[1]", "k", "effect[0]"), prior_quantiles=prior)


def test_a_vector_is_one_variable_and_a_count_is_an_integer(mixed, tmp_path):
    mixed.save(tmp_path / "run.nc")
    with xr.open_dataset(tmp_path / "run.nc", group="posterior") as draws:
        assert list(draws.data_vars) == ["effect", "k"] and draws["k"].dtype == np.int64
        assert draws["effect"].dims == ("chain", "draw", "effect_dim_0")
        assert np.array_equal(draws["effect"][0], mixed.resample()[:, [2, 0]])
    assert omc_mpi.load(tmp_path / "run.nc").names == mixed.names


@pytest.mark.parametrize(
    ("names", "shapes"),
    [
        (["a[0]"], {"a": (1,)}),
        (["m[0,0]", "m[0,1]", "m[1,0]", "m[1,1]"], {"m": (2, 2)}),
        (["a[1]", "a[2]"], {"a[1]": (), "a[2]": ()}),
        (["a", "a[0]"], {"a": (), "a[0]": ()}),
        (["a[0]", "a[0,0]", "b[00]", "c[999999999]"], {"a[0]": (), "a[0,0]": (), "b[00]": (), "c[999999999]": ()}),
        (["a[0][0]", "a[0][1]", "a[1]"], {"a[0]": (2,), "a[1]": ()}),
    ],
)
def test_only_whole_sets_of_entries_form_a_variable(names, shapes):
    assert {name: columns.shape for name, columns in variables(names).items()} == shapes


def test_arviz_reads_names_that_are_its_own(tmp_path):
    import arviz

    names = ("summary", "ci_bound", "a[0]", "a[1]", "a_dim_0", "draw[0]", r"$\lambda$", r"$\Omega_\mathrm{b} h^2$")
    posterior = made_up(np.random.default_rng(0).normal(size=(50, 8)) + 10 * np.arange(8), names=names)
    posterior.save(tmp_path / "run.nc")
    for data in (arviz.from_netcdf(tmp_path / "run.nc"), posterior.to_arviz()):
        table = arviz.summary(data, kind="stats", round_to="none")
        assert table["mean"].tolist() == pytest.approx(posterior.mean())
        assert " ".join(table.index) == "summary_ ci_bound_ a[0] a[1] a_dim_0 draw_[0] lambda Omega_b h^2"
    assert type(data).__name__ == ("InferenceData" if arviz.__version__.startswith("0.") else "DataTree")


def test_arviz_plots_a_predictive_with_failures(mixed, tmp_path):
    import arviz
    from matplotlib import pyplot

    simulations = np.random.default_rng(0).normal(size=(6, 9))
    simulations[2] = np.nan
    posterior = dataclasses.replace(mixed, observed=simulations[0], predictive=simulations)
    posterior.save(tmp_path / "run.nc")
    for data in (arviz.from_netcdf(tmp_path / "run.nc"), posterior.to_arviz()):
        assert data.posterior_predictive["draw"].values.tolist() == [0, 1, 3, 4, 5]
        if arviz.__version__.startswith("0."):
            arviz.plot_ppc(data)
        else:
            arviz.plot_ppc_dist(data, num_samples=5, backend="matplotlib")
        assert len(pyplot.gcf().axes[0].lines) > 5
        pyplot.close("all")


def test_a_discrete_parameter_has_whole_quantiles_and_probabilities(mixed, tmp_path, capsys):
    assert mixed.quantile([0, 0.199, 0.201, 0.499, 0.501, 1])[:, 1].tolist() == [1, 1, 2, 2, 4, 4]
    mixed.save(tmp_path / "run.nc")
    figures = json.loads(output_of(capsys, "summary", tmp_path / "run.nc", "--json"))["parameters"]
    assert figures["k"]["probabilities"] == pytest.approx({"1": 0.2, "2": 0.3, "4": 0.5})
    assert figures["effect[0]"]["probabilities"] is None
    assert "k: 4 (50%), 2 (30%), 1 (20%)" in output_of(capsys, "summary", tmp_path / "run.nc")
    assert output_of(capsys, "export", tmp_path / "run.nc").splitlines()[1].split(",")[1] == "1"


def test_tiny_and_huge_values_do_not_make_a_parameter_discrete():
    assert not whole_numbers(made_up(np.outer(PRIOR_LEVELS, [1e-20, 1e20]))).any()


def test_a_discrete_parameter_is_drawn_as_probabilities(mixed):
    figure = mixed.plot(parameters=["k", "effect"])
    heights, edges, _ = labelled(figure.axes[0], "posterior").get_data()
    assert heights == pytest.approx([0, 0.2, 0.3, 0, 0.5]) and edges.tolist() == [-0.5, 0.5, 1.5, 2.5, 3.5, 4.5]
    assert labelled(figure.axes[0], "prior").get_ydata() == pytest.approx([0.2] * 5)
    assert [axes.get_xlabel() for axes in figure.axes[-3:]] == ["k", "effect[0]", "effect[1]"]
    assert figure.axes[-3].get_xticks().tolist() == [0, 1, 2, 3, 4]


def test_to_pandas_keeps_the_weights_or_draws_by_them(mixed):
    points = mixed.to_pandas()
    assert list(points) == [*mixed.names, "weight", "index", "distance"] and points["k"].dtype == np.int64
    assert points["weight"] @ points["k"] == pytest.approx(2.8)
    assert np.array_equal(mixed.to_pandas(draws=7, seed=3), mixed.resample(7, seed=3))
