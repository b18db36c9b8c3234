"""What a user does with a posterior: its figures and their errors, its file, and the commands that read it."""

import csv
import dataclasses
import io
import json
import shutil
import subprocess

import netCDF4
import numpy as np
import pytest
import xarray as xr
from scipy import stats

import omc_mpi
from benchmarks.support.launching import ROOT
from omc_mpi.cli.main import main
from omc_mpi.results.estimate import Round
from omc_mpi.results.formats.layout import FORMAT_VERSION
from omc_mpi.results.posterior import Posterior
from omc_mpi.results.tables.summary import marginals
from tests.posteriors import made_up

SAMPLE = ROOT / "tests" / "samples" / "posterior-format-1.nc"
AWKWARD = ("k on/k off", "k on_k off", "σ²", "draw", "chain", "metric", "-x ", "e\u0301", "\u00e9", "a\nb", "λ" * 200)

pytestmark = pytest.mark.filterwarnings(r"ignore:\s*ArviZ is undergoing")


def weighted_normal(seed, size=4000, copies=1):
    """N(1, 1), as draws from N(0, 2²) with importance weights."""
    theta = np.repeat(np.random.default_rng(seed).normal(0, 2, size), copies)
    weights = np.exp(theta**2 / 8 - (theta - 1) ** 2 / 2)
    return made_up(theta[:, None], weights, index=np.repeat(np.arange(size), copies))


def assert_same(first, second):
    for field in dataclasses.fields(Posterior):
        np.testing.assert_equal(getattr(first, field.name), getattr(second, field.name), field.name)


def output_of(capsys, *arguments):
    assert main(list(map(str, arguments))) == 0
    return capsys.readouterr().out


def test_moments_quantiles_and_draws_follow_the_weights():
    posterior = weighted_normal(0)
    (marginal,) = marginals(posterior)
    assert abs(posterior.mean()[0] - 1) < 4 * marginal.mean_mcse
    assert abs(posterior.std()[0] - 1) < 4 * marginal.sd_mcse
    assert posterior.cov() == pytest.approx(posterior.std()[None] ** 2)
    assert abs(posterior.quantile(0.25)[0] - stats.norm(1).ppf(0.25)) < 4 * marginal.quantiles_mcse[1]
    draws = posterior.resample()
    assert len(draws) == round(posterior.ess)
    assert stats.ks_1samp(draws[:, 0], stats.norm(1).cdf).statistic < 2.2 * np.sqrt(2 / len(draws))
    for wrong in (lambda: posterior.quantile(97.5), lambda: posterior.resample(0)):
        with pytest.raises(omc_mpi.InputError):
            wrong()


def test_monte_carlo_errors_match_the_spread_over_repeats():
    repeats = [marginals(weighted_normal(seed, 1000))[0] for seed in range(200)]
    for figure in ("mean", "sd", "quantiles"):
        spread = np.std([getattr(marginal, figure) for marginal in repeats], axis=0)
        claimed = np.mean([getattr(marginal, f"{figure}_mcse") for marginal in repeats], axis=0)
        assert spread / claimed == pytest.approx(1, abs=4 / np.sqrt(2 * len(repeats)))


def test_points_that_share_a_u_vector_count_as_one():
    (single,), (copied,) = marginals(weighted_normal(0)), marginals(weighted_normal(0, copies=4))
    assert (copied.mean_mcse, copied.sd_mcse) == pytest.approx((single.mean_mcse, single.sd_mcse))


@pytest.fixture(scope="module")
def awkward(tmp_path_factory):
    rng = np.random.default_rng(0)
    theta = rng.normal(size=(600, len(AWKWARD))) + np.arange(len(AWKWARD))
    settings = {"method": "new", "epsilon": [0.5], "ess": "mine", "a/b": None, "deep": {"x": [1, "y"]}, "big": 2**70}
    posterior = made_up(theta, np.exp(theta[:, 0]) * (theta[:, 1] > 0), AWKWARD, truth=theta[0], settings=settings)
    path = tmp_path_factory.mktemp("données") / "posterior.nc"
    posterior.save(path)
    return posterior, path


def test_any_names_and_settings_survive_the_file(awkward):
    posterior, path = awkward
    assert_same(omc_mpi.load(path), posterior)


def test_xarray_reads_the_file_as_to_xarray_gives_it(awkward):
    posterior, path = awkward
    with xr.open_datatree(path) as tree:
        xr.testing.assert_identical(tree, posterior.to_xarray())
        assert tuple(draws.long_name for draws in tree["posterior"].data_vars.values()) == AWKWARD
        assert {"k on_k off", "σ²", "draw_"} < set(tree["posterior"].data_vars)
        assert np.array_equal(tree["particles"]["theta"].sel(parameter="k on/k off"), posterior.theta[:, 0])


def test_arviz_gives_the_weighted_means(awkward):
    import arviz

    posterior, path = awkward
    means = arviz.summary(arviz.from_netcdf(path), round_to="none")["mean"].to_numpy()
    error = posterior.std() / np.sqrt(posterior.ess)
    assert (np.abs(means - posterior.mean()) < 4 * error).all()
    assert abs(posterior.theta[:, 0].mean() - posterior.mean()[0]) > 8 * error[0]  # So the weights matter.


def test_the_layout_of_a_run(tmp_path):
    posterior = omc_mpi.sample("linked-normal", particles=200, output=tmp_path / "run.nc", quiet=True)
    assert_same(omc_mpi.load(tmp_path / "run.nc"), posterior)
    with netCDF4.Dataset(tmp_path / "run.nc") as root:
        assert (root.format_version, root.method, root.complete, root.particles, root.seed) == (2, "omc", 1, 200, 0)
        assert (root.ess, root.simulations) == (posterior.ess, posterior.simulations)
        assert (root.warnings, root.numpy_version) == ("\n".join(posterior.warnings), np.__version__)
        particles = root.groups["particles"]
        assert particles["theta"].dimensions == ("particle", "parameter")
        assert {"parameter", "log_weight", "index", "distance", "simulations"} < set(particles.variables)
        rejected = particles["status"][:] != particles["status"].flag_meanings.split().index("accepted")
        assert rejected.any() and not particles["weight"][rejected].any()
        assert particles["weight"][:].sum() == pytest.approx(1)
        assert root["posterior"][posterior.names[0]].shape == (1, round(posterior.ess))
        assert set(root["rounds"].variables) == {"epsilon", "accepted", "ess", "simulations"}
        assert root["observed_data/observed"][:].tolist() == [2.7, 12.8]


@pytest.mark.skipif(not shutil.which("ncdump"), reason="needs ncdump")
def test_ncdump_reads_the_file(awkward):
    assert "group: particles" in subprocess.run(["ncdump", awkward[1]], capture_output=True, text=True).stdout


def test_a_file_of_format_one_opens_whole():
    """The sample was written once, by the first release, and is never made again."""
    expected = Posterior(
        names=("k on/k off", "σ"),
        theta=np.array([[1.0, 0.5], [2.0, 0.25], [-2.0, 0.25], [9.0, 4.0]]),
        weights=np.array([0.5, 0.25, 0.25, 0.0]),
        log_weights=np.array([0.0, -0.6931471805599453, -0.6931471805599453, -np.inf]),
        index=np.array([0, 1, 1, 2]),
        distance=np.array([0.01, 0.02, 0.03, 7.0]),
        status=np.array([0, 0, 0, 1], np.int8),
        particle_simulations=np.array([5, 12, 0, 9]),
        observed=np.array([3.0, 4.0]),
        statistic_names=("prey[0]", "prey[1]"),
        prior_quantiles=np.outer(2 * np.arange(200) + 1, [2**-5, 2**-6]) - [5, 0],
        rounds=(Round(1.0, 2, 2.0, 24), Round(0.1, 2, 2.0, 6)),
        ess=2.0,
        simulations=30,
        derivatives=4,
        failures=1,
        pareto_k=np.nan,
        log_evidence=-0.5,
        complete=True,
        warnings=("The ESS is low.", "A simulation failed."),
        truth=np.array([1.5, 0.4]),
        settings={"model": "sample", "method": "omc", "epsilon": [1.0, 0.1], "seed": 0},
    )
    assert_same(omc_mpi.load(SAMPLE), expected)


def test_a_file_of_format_two_opens_whole():
    """Written once, from this expression, and never made again."""
    assert_same(omc_mpi.load(SAMPLE.with_name("posterior-format-2.nc")), sample_of_format_two())


def sample_of_format_two():
    return dataclasses.replace(
        omc_mpi.load(SAMPLE),
        names=("k[0]", "k[1]"),
        scale=np.array([1.0, 2.0]),
        predictive=np.array([[2.5, 4.5], [np.nan, np.nan], [3.5, 3.0]]),
    )


def test_broken_foreign_and_newer_files_are_refused(tmp_path):
    (tmp_path / "cut.nc").write_bytes(SAMPLE.read_bytes()[:5000])
    xr.Dataset({"x": 1}).to_netcdf(tmp_path / "foreign.nc")
    with netCDF4.Dataset(shutil.copy(SAMPLE, tmp_path / "newer.nc"), "a") as root:
        root.format_version = FORMAT_VERSION + 1
    for name, message in {"cut": "not a whole", "foreign": "not a whole", "newer": "Upgrade", "no": "no file"}.items():
        with pytest.raises(omc_mpi.InputError, match=message):
            omc_mpi.load(tmp_path / f"{name}.nc")


def test_summary_as_text_and_strict_json(awkward, capsys):
    posterior, path = awkward
    report = json.loads(output_of(capsys, "summary", path, "--json"), parse_constant=pytest.fail)
    assert (report["state"], report["pareto_k"], tuple(report["parameters"])) == ("finished", None, AWKWARD)
    figures = report["parameters"]["σ²"]
    assert (figures["mean"], figures["quantiles"]["0.5"]) == (posterior.mean()[2], posterior.quantile(0.5)[2])
    row = next(line for line in output_of(capsys, "summary", path).splitlines() if line.startswith("σ²")).split()
    assert float(row[1]) == pytest.approx(figures["mean"], rel=1e-4)
    assert float(row[-2]) == pytest.approx(figures["mean_mcse"], rel=0.05)


def test_the_table_shows_a_small_spread_beside_a_large_value(tmp_path, capsys):
    made_up(1e9 + np.linspace(0, 1, 101)[:, None]).save(tmp_path / "far.nc")
    assert "1000000000.25 " in output_of(capsys, "summary", tmp_path / "far.nc")


def test_export_keeps_every_bit_and_names_stay_text(tmp_path, capsys):
    harmful, harmless = ("=1+1", " -x", "@a", "1e5", "1/2", "TRUE", "mar1"), ("weight", "σ, in m", "2theta", "margin")
    theta = np.random.default_rng(0).normal(size=(20, len(harmful + harmless)))
    posterior = made_up(theta, np.arange(20.0), harmful + harmless)
    posterior.save(tmp_path / "run.nc")
    output_of(capsys, "export", tmp_path / "run.nc", "--output", tmp_path / "run.csv")
    text = (tmp_path / "run.csv").read_bytes().decode()
    assert text == output_of(capsys, "export", tmp_path / "run.nc") and text.startswith("\ufeff")
    header, *rows = csv.reader(io.StringIO(text[1:]))
    assert header == [*(f"'{name}" for name in harmful), *harmless, "weight_", "index", "distance"]
    assert np.array_equal(np.array(rows, float)[:, :-2], np.column_stack([theta, posterior.weights])[1:])

    draws = output_of(capsys, "export", tmp_path / "run.nc", "--draws", 7, "--seed", 3).splitlines()[1:]
    assert np.array_equal(np.loadtxt(draws, delimiter=","), posterior.resample(7, seed=3))


@pytest.mark.parametrize("command", ["export", "plot"])
@pytest.mark.parametrize("output", ["run.nc", "nowhere/a.csv", "nowhere/a.png"])
def test_a_bad_output_is_refused(command, output, tmp_path):
    run = shutil.copy(SAMPLE, tmp_path / "run.nc")
    assert main([command, str(run), "--output", str(tmp_path / output)]) == 2
    assert run.read_bytes() == SAMPLE.read_bytes()
