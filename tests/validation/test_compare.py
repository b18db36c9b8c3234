"""Evidences have honest errors, match closed forms, and are compared only where that means something."""

import dataclasses
import json

import netCDF4
import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi.cli.main import main
from omc_mpi.priors import Normal
from omc_mpi.results.estimate import Round
from tests.posteriors import made_up

OBSERVED = 1.5


def normal_model(prior_sd):
    return omc_mpi.Model(lambda t, u: t + special.ndtri(u), {"t": Normal(0, prior_sd)}, [OBSERVED], 1, vectorized=True)


def with_evidence(log_evidence=0.0, method="omc", epsilon=0.1, **changes):
    fields = {"log_evidence": log_evidence, "settings": {"method": method}, "rounds": (Round(epsilon, 3, 3, 3),)}
    return made_up(np.zeros((3, 1)), np.array([1.0, 2, 3]), **fields | {"observed": np.array([1.0, 2.0])} | changes)


def test_a_bayes_factor_matches_its_closed_form(tmp_path, capsys):
    files, prior_sds = [str(tmp_path / "wide.nc"), str(tmp_path / "narrow.nc")], np.array([10.0, 1.0])
    for file, prior_sd, method in zip(files, prior_sds, ["exact", "omc"], strict=True):
        omc_mpi.sample(normal_model(prior_sd), method=method, particles=500, sequence="random", quiet=True).save(file)
    assert main(["compare", *files, "--json"]) == 0
    printed = capsys.readouterr()
    wide, narrow = models = json.loads(printed.out)["models"]
    right = stats.norm(0, np.hypot(prior_sds, 1)).logpdf(OBSERVED)
    assert [model["file"] for model in models] == files and "may not suffice" in printed.err
    assert abs(wide["log_bayes_factor"] - (right[0] - right[1])) < 4 * wide["log_bayes_factor_error"] < 0.3
    assert abs(narrow["probability"] - special.softmax(right)[1]) < 4 * narrow["probability_error"] < 0.05
    assert omc_mpi.compare(*files).models == models

    with netCDF4.Dataset(files[1]) as root:
        assert root.log_evidence_error == narrow["error"]
    assert main(["summary", files[1]]) == 0 and f"(mcse {narrow['error']:.2g})" in capsys.readouterr().out


def test_the_error_matches_the_spread_over_repeats():
    """With rejected u-vectors, and two points to each of the others."""
    rng, evidences, errors = np.random.default_rng(0), [], []
    for _ in range(400):
        weights = np.repeat(rng.exponential(size=200) * (rng.random(200) < 0.5), 2)
        posterior = made_up(np.zeros((400, 1)), weights, index=np.arange(400) // 2, log_evidence=0.0)
        evidences.append(np.log(weights.mean()))
        errors.append(posterior.log_evidence_error)
    assert np.std(evidences) / np.mean(errors) == pytest.approx(1, abs=4 / np.sqrt(2 * len(errors)))


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [
        ({}, {"observed": np.array([1.0, 2.001])}, "different data: statistic 1 is 2.0 in one and 2.001"),
        ({}, {"observed": np.array([1.0])}, "2 and 1 statistics"),
        ({"statistic_names": ("a", "b")}, {"statistic_names": ("b", "a")}, "different data"),
        ({}, {"log_evidence": None, "method": "smc"}, "no evidence: --method smc"),
        ({}, {"method": "robust"}, "not the same quantity"),
        ({"method": "robust"}, {"method": "robust", "epsilon": 0.2}, "not the same quantity"),
        ({"method": "robust", "scale": np.ones(2)}, {"method": "robust", "scale": np.array([1, 2.0])}, "same scale"),
    ],
)
def test_what_does_not_compare_is_refused(first, second, cause):
    with pytest.raises(omc_mpi.InputError, match=cause):
        omc_mpi.compare(with_evidence(**first), with_evidence(**second))


def test_one_run_or_a_missing_file_is_refused(tmp_path, capsys):
    with_evidence().save(run := tmp_path / "a.nc")
    assert main(["compare", str(run)]) == 2 and "two posteriors" in capsys.readouterr().err
    assert main(["compare", str(run), str(tmp_path / "b.nc")]) == 2 and "no file" in capsys.readouterr().err


def test_statistics_are_matched_by_name_and_huge_factors_are_shown():
    first = with_evidence(-5000.0, statistic_names=("a", "b"))
    second = with_evidence(-5000 - 1000 * np.log(10) + 1, statistic_names=("b", "a"), observed=np.array([2.0, 1.0]))
    comparison = omc_mpi.compare(first, second)
    assert [model["probability"] for model in comparison.models] == [1, 0] and "2.72e-1000" in str(comparison)
    assert len(comparison.warnings) == 1


def test_doubts_about_the_runs_are_passed_on():
    first = with_evidence(method="robust")
    said = " ".join(omc_mpi.compare(first, dataclasses.replace(first, complete=False, warnings=("Low ESS.",))).warnings)
    for doubt in ("(2): Low ESS.", "(2) is partial", "closer than Monte Carlo error", "scale of the model"):
        assert doubt in said
    approximate = with_evidence(method="synthetic", epsilon=0.0)
    assert "normal approximation" in omc_mpi.compare(with_evidence(), approximate).warnings[0]
