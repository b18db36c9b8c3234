"""`omc-mpi check`."""

import re
import sys
import types
from dataclasses import replace

import numpy as np
import pytest
from scipy import special, stats

from benchmarks.support.launching import omc
from omc_mpi import Model
from omc_mpi.checkup.advice import MARGIN, Advice
from omc_mpi.checkup.examination import examine, least_budget
from omc_mpi.checkup.ranking import rank
from omc_mpi.cli.main import main
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.simulation.checks.preflight import preflight
from tests.toys import Counted, digits, mean_wait, rate_model, run

z = special.ndtri
TWO = {"a": Normal(), "b": Normal()}
ADVICE = {
    "smooth": (rate_model(), "omc"),
    "six digits": (rate_model(lambda t, u: digits(mean_wait(t, u)[0])), "omc"),
    "right jacobian": (rate_model(jacobian=lambda t, u: -mean_wait(t, u)[0] / t[0]), "omc"),
    "unlike sizes": (Model(lambda t, u: [1e9 * (t[0] + t[1]), t[0] - t[1]] + u, TWO, [0, 0], 2), "omc"),
    "counts": (Model(lambda t, rng: rng.poisson(t), {"a": Gamma(2)}, [4]), "exact"),
    "flat": (Model(lambda t, u: t - np.clip(t, -0.5, 0.5) + 0.1 * z(u), {"a": Uniform(-2.5, 2.5)}, [0], 1), "exact"),
    "fewer statistics": (Model(lambda t, u: t.sum() + z(u), TWO, [1], 1), "exact"),
    "fewer statistics, no u": (Model(lambda t, rng: t.sum() + rng.normal(), TWO, [1]), "exact"),
    "fewer statistics, u in steps": (Model(lambda t, u: t.sum() + np.round(z(u)), TWO, [1], 1), "exact"),
    "confounded": (Model(lambda t, u: t.sum() + z(u), TWO, [1, 1.5], 2), "exact"),
    "more statistics": (Model(lambda t, u: t + z(u), {"a": Normal()}, [1, 0, 2], 3), "exact"),
    "more statistics, no u": (Model(lambda t, rng: t + rng.normal(size=3), {"a": Normal()}, [1, 0, 2]), "exact"),
    "rough": (Model(lambda t, u: t + z(u) + 0.3 * np.sin(1e9 * t), {"a": Normal()}, [1], 1), "synthetic"),
}


@pytest.fixture
def check(monkeypatch, capsys):
    """The exit code, the report on one line, and the warnings."""

    def check(model, *options):
        monkeypatch.setitem(sys.modules, "checked", types.SimpleNamespace(model=model))
        code = main(["check", "--model", "checked:model", *map(str, options)])
        printed = capsys.readouterr()
        return code, " ".join(printed.out.split()), printed.err

    return check


@pytest.mark.parametrize("kind", ADVICE)
@pytest.mark.parametrize("seed", range(2))
def test_the_method_fits_the_model(kind, seed, check):
    model, method = ADVICE[kind]
    code, report, warnings = check(model, "--seed", seed)
    assert code == 0 and f"--method {method}:" in report and "within reach" in report
    assert "Warning" not in warnings and (kind != "counts" or "do not pin down" not in report)


def test_the_rank_names_the_parameters_that_are_not_pinned_down(check):
    model = Model(lambda t, u: [t[0] + t[1], 2 * (t[0] + t[1]), t[2]] + z(u), TWO | {"c": Normal()}, [1, 2, 0], 3)
    assert "rank 2 of 3; the statistics do not pin down 'a', 'b' Reach" in check(model)[1]


@pytest.mark.parametrize(
    ("prior", "verdict", "warning"),
    [(Uniform(0, 1), "out of reach", "observed value of 'height'"), (Normal(), "far tail", "tail for 'a'")],
)
def test_an_observation_that_the_prior_cannot_explain(prior, verdict, warning, check):
    _, report, warnings = check(Model(lambda t, u: t + z(u), {"a": prior}, {"height": 100}, 1))
    assert verdict in report and warning in warnings


def test_other_data_can_be_checked(check, tmp_path):
    (tmp_path / "y.csv").write_text("-10\n")
    assert "out of reach" in check(rate_model(), "--observed", tmp_path / "y.csv")[1]


def test_the_failure_rate_and_its_cause(check):
    def simulate(theta, u):
        if theta[0] > np.log(3):
            raise FloatingPointError("unstable")
        return mean_wait(theta, u)

    code, report, warnings = check(rate_model(simulate))
    failed, draws = map(int, re.search(r"Failures (\d+) of (\d+)", report).groups())
    assert code == 0 and stats.binomtest(failed, draws, 1 / 3).pvalue > 1e-4
    assert "FloatingPointError: unstable" in report and "in simulate" in warnings


def test_a_wrong_jacobian_is_refused(check):
    model = Model(lambda t, u: [t[0] + 2 * t[1], t[1]] + u, TWO, [0, 0], 2, jacobian=lambda t, u: [[1, 2], [0, -1]])
    code, _, error = check(model)
    assert code == 2 and "disagrees with the slopes of its simulator for 'b'." in error


def test_a_simulator_without_noise_gets_a_warning(check):
    assert "do not depend on the simulator's second argument" in check(rate_model(lambda t, u: 1 / t))[2]


@pytest.mark.parametrize("kind", ["smooth", "six digits", "counts", "confounded", "rough"])
def test_the_budget_is_kept_and_every_call_is_counted(kind, check, monkeypatch):
    model = ADVICE[kind][0]
    budget = least_budget(model, preflight(model, seed=0))
    monkeypatch.setattr(model, "simulate", Counted(model.simulate))
    for given in (budget, budget + 30, budget + 500):
        model.simulate.calls = 0
        code, report, _ = check(model, "--budget", given)
        assert code == 0 and f"made {model.simulate.calls} simulations" in report and model.simulate.calls <= given
    assert "--method" in report
    assert check(model, "--budget", budget - 1)[0] == 2


def test_the_core_hours_cover_a_real_run_without_waste():
    model = rate_model()
    checks = preflight(model, seed=0)
    advice = Advice(examine(model, checks, seed=0, budget=1000), rank(model, checks, 0, None))
    needed = run(model, 1000).simulations * advice.seen.seconds_per_call / 3600
    assert needed < advice.core_hours(1000) < MARGIN**2 * needed


def test_under_mpi_the_report_is_printed_once_and_nothing_is_written(tmp_path):
    finished = omc("check", "--model", "mg1", "--particles", "1e4", cwd=tmp_path, ranks=2)
    assert finished.returncode == 0 and finished.stdout.count("for 10,000 particles") == 1
    assert not list(tmp_path.iterdir())


def test_a_noise_parameter_that_the_trials_shrink_does_not_put_the_data_out_of_reach(check):
    priors, data = {"mean": Normal(0, 3), "sd": Uniform(0, 3)}, np.random.default_rng(0).normal(1, 1, 40)
    model = Model(lambda t, rng: rng.normal(t[0], t[1], 40), priors, data)
    assert "out of reach" not in "".join(check(model, "--budget", 1500)[1:])
    assert "out of reach" in check(model._with_observed(100 * data), "--budget", 1500)[2]


def test_more_ranks_are_advised_for_a_slower_simulator_and_more_particles(check):
    model = rate_model()
    checks = preflight(model, seed=0)
    seen, ranking = examine(model, checks, 0, 1000), rank(model, checks, 0, None)
    quick, slow = (Advice(replace(seen, seconds_per_call=seconds), ranking) for seconds in (1e-6, 10.0))
    assert quick.ranks(5000) == 1 < slow.ranks(500) < slow.ranks(5000) <= 5000 / 8
    assert " Ranks " in check(model)[1]


def test_no_cost_is_promised_where_hidden_draws_decide_it(check):
    def walk(theta, rng):
        return rng.poisson(np.exp(rng.normal(0, theta[0], 20).cumsum().clip(-9, 9)))

    report = check(Model(walk, {"step": Uniform(0, 1)}, np.arange(20) % 5), "--budget", 600)[1]
    assert "Cost unknown" in report and "20 hidden draws" in report and "core-hours" not in report


def test_a_noiseless_model_that_a_run_would_refuse_gets_the_line_to_add(check):
    model = Model(lambda t, rng: t * np.arange(3), {"a": Normal()}, [0.1, 0.9, 2.1])
    assert "rng.normal(prediction, sigma)" in check(model, "--budget", 200)[2].splitlines()[0]
