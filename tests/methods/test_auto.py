"""`--method auto`: what it picks, that the result is right, and when it is the default."""

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi import Model
from omc_mpi.priors import Gamma, Normal, Uniform
from tests.runtime.rigged import raise_signal
from tests.toys import Counted, rate_model

z = special.ndtri
ONE = {"a": Normal()}


def arrivals(theta, rng):
    count, time = 0, rng.exponential(1 / theta[0])
    while time < 2:
        count, time = count + 1, time + rng.exponential(1 / theta[0])
    return count


def by_quadrature(density, low, high):
    grid = np.linspace(low, high, 20001)
    return stats.rv_discrete(values=(grid, density(grid) / density(grid).sum()))


CASES = {
    "square": (Model(lambda t, u: t + z(u), ONE, [1], 1), "omc", stats.norm(0.5, 0.5**0.5)),
    "readings": (Model(lambda t, rng: rng.normal(t, 1, 3), ONE, [1, 0, 2]), "exact", stats.norm(0.75, 0.5)),
    "readings of u": (Model(lambda t, u: t + z(u), ONE, [1, 0, 2], 3), "exact", stats.norm(0.75, 0.5)),
    "costly to solve": (
        Model(lambda t, rng: rng.normal(t, 1, 3), ONE, [1, 0, 2], summarize=lambda x: [x.mean(), x.std()]),
        "synthetic",
        stats.norm(0.75, 0.5),
    ),
    "counts": (Model(lambda t, rng: rng.poisson(t), {"a": Gamma(2)}, [4]), "exact", stats.gamma(6, scale=1 / 2)),
    "one on a floor": (
        Model(lambda t, rng: rng.normal(t, 1, 3).clip(0), ONE, [0, 1, 2]),
        "exact",
        by_quadrature(lambda t: stats.norm.cdf(-t) * stats.norm.pdf(t, 1, 3**-0.5), -3, 4),
    ),
    "many on a floor": (
        Model(lambda t, rng: rng.normal(t, 1, 12).clip(0), ONE, [0] * 5 + [0.2, 0.3, 0.6, 0.8, 1.0, 1.3, 1.8]),
        "exact",
        by_quadrature(lambda t: stats.norm.cdf(-t) ** 5 * stats.norm.pdf(t, 0.75, 8**-0.5), -3, 4),
    ),
    "events": (Model(arrivals, {"a": Gamma(2)}, [5]), "synthetic", stats.gamma(7, scale=1 / 3)),
    "flat": (
        Model(lambda t, rng: rng.normal(t - np.clip(t, -0.5, 0.5), 0.1), {"a": Uniform(-2.5, 2.5)}, [0]),
        "exact",
        by_quadrature(lambda t: stats.norm.pdf(t - np.clip(t, -0.5, 0.5), 0, 0.1), -2.5, 2.5),
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_the_pick_is_recorded_and_its_posterior_is_right(case, capsys, monkeypatch):
    model, method, right = CASES[case]
    monkeypatch.setattr(model, "simulate", Counted(model.simulate))
    posterior = omc_mpi.sample(model, particles=500, budget=6000)
    log = capsys.readouterr().err
    assert posterior.settings["method"] == method and f"Chose --method {method}: " in log
    assert "floor" not in case or "after all" not in log
    assert posterior.simulations == model.simulate.calls <= 6000 and posterior.ess > 100
    error = 4 * right.std() / posterior.ess**0.5
    assert posterior.mean()[0] == pytest.approx(right.mean(), abs=error)
    assert posterior.std()[0] == pytest.approx(right.std(), abs=error)


def test_a_statistic_that_only_rounding_moves_is_not_called_rough(capsys):
    omc_mpi.sample(CASES["costly to solve"][0], particles=20, budget=6000)
    assert "Chose --method exact: " in capsys.readouterr().err


def test_where_omc_is_right_it_is_the_same_run_at_little_extra_cost():
    chosen, named = (omc_mpi.sample(rate_model(), particles=1000, method=name) for name in (None, "omc"))
    assert np.array_equal(chosen.theta, named.theta) and np.array_equal(chosen.weights, named.weights)
    assert named.simulations < chosen.simulations <= 1.02 * named.simulations


@pytest.mark.parametrize("option", [{"epsilon": 0.5}, {"epsilon": "auto"}, {"optimizer": "newton"}, {"starts": 1}])
def test_an_option_of_omc_makes_omc_the_default(option):
    assert omc_mpi.sample(CASES["readings of u"][0], particles=50, **option).settings["method"] == "omc"


def test_a_saved_run_keeps_its_default_method(tmp_path):
    model, options = CASES["readings of u"][0], {"output": tmp_path / "omc.nc"}
    omc_mpi.sample(model, particles=50, method="omc", **options)
    assert omc_mpi.sample(model, particles=60, **options).settings["method"] == "omc"

    model, options = rate_model(), {"output": tmp_path / "auto.nc", "particles": 100}
    first = omc_mpi.sample(model, **options).rounds[-1].epsilon
    assert len(omc_mpi.sample(model, epsilon=[first, first / 10], **options).rounds) == 2


def test_a_fitted_posterior_keeps_to_a_constraint():
    priors = {"a": Uniform(0, 3), "b": Uniform(0, 3)}
    model = Model(lambda t, rng: arrivals([t.sum()], rng), priors, [6], constraint=lambda t: t[0] < t[1])
    posterior = omc_mpi.sample(model, particles=500, budget=3000)
    assert posterior.settings["method"] == "synthetic" and (np.diff(posterior.theta) > 0).all() and posterior.ess > 100
    draws = np.sort(np.random.default_rng(0).uniform(0, 3, (100_000, 2)))
    mean = np.average(draws, axis=0, weights=stats.poisson.pmf(6, 2 * draws.sum(axis=1)))
    assert (np.abs(posterior.mean() - mean) < 4 * posterior.std() / posterior.ess**0.5).all()


@pytest.mark.long
def test_the_evidence_allows_for_a_constraint():
    priors, observed = {name: Uniform(0, 1) for name in "abcd"}, [0.2, 0.4, 0.6, 0.8]
    model = Model(lambda t, rng: rng.normal(t, 0.02), priors, observed, constraint=lambda t: (np.diff(t) > 0).all())
    posterior = omc_mpi.sample(model, particles=500, method="exact")
    assert posterior.log_evidence == pytest.approx(np.log(24), abs=0.04 + 4 / posterior.ess**0.5)


@pytest.mark.parametrize("at", [20, 150, 900])
@pytest.mark.long
def test_a_run_whose_first_pick_fails_can_be_stopped_anywhere(at, capsys, monkeypatch, tmp_path):
    def simulate_until(theta, rng):
        if model.simulate.calls == at:
            raise_signal("SIGUSR1")
        return simulate(theta, rng)

    model, options = CASES["flat"][0], {"particles": 300, "budget": 4000}
    unbroken, simulate = omc_mpi.sample(model, **options), model.simulate
    assert "omc does not suit this model after all" in capsys.readouterr().err and not unbroken.warnings
    monkeypatch.setattr(model, "simulate", Counted(simulate_until))
    monkeypatch.chdir(tmp_path)
    with pytest.raises(SystemExit):
        omc_mpi.sample(model, output="out.nc", **options)
    resumed = omc_mpi.sample(model, output="out.nc", **options)
    assert np.array_equal(resumed.theta, unbroken.theta) and resumed.simulations == unbroken.simulations
    assert omc_mpi.load("out.nc").settings["method"] == "exact" and not resumed.warnings


def test_omc_gives_way_where_its_weights_would_be_uneven(capsys):
    model = Model(
        lambda t, rng: rng.normal(rng.normal(t, 0.6), 0.8), {name: Normal() for name in "abcdef"}, np.full(6, 1.5)
    )
    posterior = omc_mpi.sample(model, particles=500, budget=8000)
    assert "omc does not suit" in capsys.readouterr().err and posterior.settings["method"] == "exact"
    assert posterior.ess > 300 and posterior.mean() == pytest.approx(0.75, abs=4 * (0.5 / posterior.ess) ** 0.5)


def test_several_parameters_with_a_plain_likelihood_are_pinned_at_once(capsys):
    model = Model(lambda t, rng: rng.normal(t), {name: Normal() for name in "abcdef"}, np.full(6, 1.5))
    posterior = omc_mpi.sample(model, budget=1000)
    assert "--method omc" not in capsys.readouterr().err and posterior.settings["method"] == "exact"
    assert posterior.ess > 200 and posterior.mean() == pytest.approx(0.75, abs=4 * (0.5 / posterior.ess) ** 0.5)


@pytest.mark.long
def test_a_switch_under_every_reading_is_summed_over_on_a_small_budget():
    def simulate(theta, rng):
        return rng.normal(np.where(rng.random(300) < theta[0], 3.0, -3.0))

    data = simulate([0.3], np.random.default_rng(0))
    posterior = omc_mpi.sample(Model(simulate, {"share": Uniform(0, 1)}, data), particles=500, budget=6000)
    assert posterior.settings["method"] == "exact" and posterior.ess > 400
    right = stats.beta(1 + (data > 0).sum(), 1 + (data < 0).sum())
    assert posterior.mean()[0] == pytest.approx(right.mean(), abs=4 * right.std() / posterior.ess**0.5)


def test_solving_that_does_not_pay_leaves_most_of_the_budget(capsys):
    model = Model(lambda t, u: [np.median(t + z(u)), np.ptp(z(u))], ONE, [1, 3], 11)
    posterior = omc_mpi.sample(model, budget=7000)
    assert "exact does not suit" in capsys.readouterr().err and posterior.settings["method"] == "synthetic"
    assert posterior.rounds[0].simulations < 7000 / 2 and posterior.ess > 100
