"""`omc-mpi reproduce`, and the right answers that it judges by."""

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from benchmarks.support.launching import omc
from omc_mpi.cli.main import main
from omc_mpi.numerics.sequences import make_points
from omc_mpi.paper import answers, figures
from omc_mpi.paper.experiments import COMPARED, rounds_of
from omc_mpi.paper.published import PUBLISHED
from omc_mpi.runtime.job import resolve_model

SMALL = ["reproduce", "--problems", "normal-mean", "--particles", "150", "--repeats", "1", "--quiet"]


def test_the_true_posteriors_are_the_known_ones():
    points = np.linspace(-3, 3, 1000)
    for problem, known in (("normal-mean", stats.norm(0, 2.1**-0.5)), ("exponential", stats.gamma(3, scale=1 / 21))):
        np.testing.assert_allclose(answers.answer(problem).cdfs[0](points), known.cdf(points), atol=1e-4)
    grid, density = answers.density("linked-normal")
    assert np.average(grid, weights=density) == pytest.approx(3.704, abs=1e-3)


@pytest.mark.parametrize("problem", answers.FORMULAS)
def test_abc_posteriors_tend_to_the_true_one(problem):
    np.testing.assert_allclose(answers.density(problem, 1e-3)[1], answers.density(problem)[1], atol=1e-3)


@pytest.mark.parametrize("problem", answers.CLOSED_FORMS)
def test_omc_finds_the_closed_form_samples(problem):
    posterior = omc_mpi.sample(problem, particles=300, epsilon=1e-4, sequence="random", quiet=True)
    u = make_points("random", resolve_model(problem).u_dim, 0, 300).at(posterior.index)
    theta, weights = answers.closed_form_omc(problem, u)
    np.testing.assert_allclose(posterior.theta[:, 0], theta, atol=1e-4)
    np.testing.assert_allclose(posterior.weights, weights / weights.sum(), rtol=1e-2)


def test_every_published_figure_has_a_row():
    assert all(
        epsilon in rounds_of(problem) and set(row) <= set(COMPARED) for (problem, epsilon), row in PUBLISHED.items()
    )


@pytest.mark.long
def test_it_stops_resumes_on_two_ranks_and_redoes_only_what_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    folder = tmp_path / "reproduction"
    assert main([*SMALL, "--time-limit", "0.05"]) == 75
    assert not (folder / "table.md").exists()

    result = omc(*SMALL, cwd=tmp_path, ranks=2)
    assert result.returncode == 0, result.stderr
    assert result.stdout == (folder / "table.md").read_text(encoding="utf-8")
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in result.stdout.splitlines() if "normal-" in line
    ]
    assert [row[1:3] for row in rows] == [[epsilon, method] for epsilon in ("1", "0.1", "0.01") for method in COMPARED]
    direct = omc_mpi.sample("normal-mean", method="smc", particles=150, quiet=True)
    assert rows[7][3:6] == [f"{direct.simulations / 150:.0f}", "110", f"{direct.ess / 150:.2f}"]
    assert all((folder / f"{name}.png").stat().st_size > 5000 for name in ("posteriors", "simulations"))

    written = {path: path.stat().st_mtime_ns for path in (folder / "runs").iterdir()}
    removed = {path for path in written if path.name.startswith("omc_") or path.match("smc_*eps0.1.nc")}
    for path in removed:
        path.unlink()
    capsys.readouterr()
    assert main(SMALL) == 0
    assert capsys.readouterr().out == result.stdout
    assert {path for path, time in written.items() if path.stat().st_mtime_ns != time} == removed


@pytest.mark.parametrize("problem", figures.PREDICTIVES)
def test_a_predictive_follows_the_data(problem):
    model = resolve_model(problem)
    posterior = omc_mpi.sample(model, method="rejection", epsilon=1e6, particles=5, sequence="random", quiet=True)
    posterior.theta[:] = model.truth
    axes = figures.new_figure(3, 3).add_subplot()
    figures.PREDICTIVES[problem](axes, posterior)
    *means, observed = axes.lines
    ranks = (np.array(observed.get_xdata()) - 1).astype(int)
    drawn = np.concatenate([line.get_ydata() for line in means]) if len(means) > 1 else means[0].get_ydata()[ranks]
    assert np.corrcoef(drawn, model.observed)[0, 1] > 0.5


@pytest.mark.parametrize("options", [["--repeats", "0"], ["--problems", "unknown"], ["--output", "file"]])
def test_bad_options_are_refused(options, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "file").touch()
    assert main(["reproduce", *options]) == 2
    assert options[0] in capsys.readouterr().err
