"""A predictive that the run kept is stored, judged and drawn with no model."""

import json

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.results.checks.predictive import FALSE_ALARMS, Predictive, misfits
from tests.posteriors import made_up
from tests.results.test_results import assert_same, output_of


def checked(observed, simulations, **changes):
    return made_up(np.linspace(0, 1, 5)[:, None], observed=np.asarray(observed), predictive=simulations, **changes)


def named(posterior):
    return [misfit.statistic for misfit in misfits(posterior, Predictive.kept_by(posterior))]


def test_false_alarms_keep_their_rate_over_many_statistics_of_any_shape():
    rng, repeats = np.random.default_rng(0), 600
    alarms = 0
    for _ in range(repeats):
        rows = np.hstack([rng.standard_cauchy((40, 10)), rng.poisson(0.3, (40, 10)), rng.normal(size=(40, 10))])
        alarms += bool(named(checked(rows[0], rows[1:])))
    low, high = stats.binom(repeats, FALSE_ALARMS).interval(0.9999)
    assert low <= alarms <= high


def test_constants_and_gaps_are_not_faulted():
    simulations = np.column_stack([np.full(50, 0.1 + 0.2), np.arange(50.0), np.zeros(50)])
    assert named(checked([0.3, np.nan, 1], simulations)) == ["statistic 2"]


def test_summary_and_plot_need_no_model(tmp_path, capsys):
    simulations = np.random.default_rng(0).normal(size=(200, 14))
    simulations[[3, -1]] = np.nan
    observed = np.where(np.arange(14) == 9, 6.0, 0.0)
    posterior = checked(observed, simulations, statistic_names=tuple(f"cases[{day}]" for day in range(14)))
    posterior.save(run := tmp_path / "run.nc")
    assert_same(omc_mpi.load(run), posterior)
    check = json.loads(output_of(capsys, "summary", run, "--json"))["predictive"]
    assert (check["simulations"], check["failures"]) == (200, 2)
    assert [misfit["statistic"] for misfit in check["not_reproduced"]] == ["cases[9]"]
    assert "fails to reproduce\n  cases[9]: observed 6, simulated -" in output_of(capsys, "summary", run)
    assert "200 new simulations, 2 of them failed" in output_of(capsys, "plot", run, "--kind", "predictive")
    assert (tmp_path / "run-predictive.png").read_bytes().startswith(b"\x89PNG")


def test_a_predictive_that_failed_throughout_is_kept_and_judges_nothing(tmp_path, capsys):
    posterior = checked([0.0], np.full((30, 1), np.nan))
    posterior.save(run := tmp_path / "run.nc")
    assert_same(omc_mpi.load(run), posterior)
    assert "too few" in output_of(capsys, "summary", run)
    assert main(["plot", str(run), "--kind", "predictive"]) == 2
    with pytest.raises(omc_mpi.InputError, match="--predictive"):
        posterior.plot(kind="predictive")
