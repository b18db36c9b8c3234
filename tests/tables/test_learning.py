"""Runs and calibrations that learn from a table."""

from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

import omc_mpi
from omc_mpi import InputError, Model
from omc_mpi.inference.table import Table
from omc_mpi.methods.synthetic.rounds import Rounds
from omc_mpi.priors import Normal, Uniform
from omc_mpi.results.agreement import Reference, disagreement
from tests.tables import models


def sample(model, simulations, **options):
    return omc_mpi.sample(model, simulations=simulations, particles=400, **options)


def never(theta, u):
    pytest.fail("It simulated.")


@pytest.mark.parametrize("simulator", [None, never])
def test_a_table_alone_costs_no_simulation(table, simulator):
    posterior = sample(models.make(simulator), table)
    models.assert_right(posterior)
    assert posterior.simulations == 0 and posterior.settings["method"] == "synthetic"


def test_a_csv_is_matched_by_name_whatever_else_it_holds():
    columns = models.columns()
    plain = sample(models.make(None), models.write("plain.csv", columns))
    models.assert_right(plain)
    lines = Path(models.write("other.csv", {name: columns[name] for name in "ybxa"}, ";")).read_text().splitlines()
    header = '"";"y";"b";"x";"a";"host"'
    lines = [f"{number};{line};node7" for number, line in enumerate(lines[1:])]
    Path("other.csv").write_text("\r\n".join([header, *lines[:900], "", header, *lines[900:]]), encoding="utf-8-sig")
    np.testing.assert_array_equal(sample(models.make(None), "other.csv").theta, plain.theta)


def test_statistics_without_names_are_taken_in_order_and_gaps_are_left_out(capsys):
    columns = models.columns()
    path = models.write("table.csv", {"unseen": np.full(2000, np.nan)} | columns, " ")
    models.assert_right(sample(Model(None, models.PRIORS, [np.nan, 0.5, 2.0], missing="skip"), path))
    assert "the table's 'x', 'y', in order" in capsys.readouterr().err


def test_a_joint_prior_a_constraint_and_a_discrete_parameter_need_only_their_values():
    rng = np.random.default_rng(0)
    joint = stats.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]])
    draws = np.column_stack([joint.rvs(8000, random_state=rng), rng.integers(3, size=8000)])
    draws = draws[draws[:, 1] > 0]
    readings = rng.normal(draws[:, 0] + draws[:, 2], 0.7)
    path = models.write("table.csv", dict(zip("abky", [*draws.T, readings], strict=True)))
    priors = {("a", "b"): joint, "k": stats.randint(0, 3)}
    posterior = sample(Model(None, priors, {"y": 1.0}, constraint=lambda theta: theta[1] > 0), path)

    many = np.column_stack([joint.rvs(200_000, random_state=rng), rng.integers(3, size=200_000)])
    kept = (many[:, 1] > 0) & (rng.random(len(many)) < np.exp(-0.5 * ((many[:, 0] + many[:, 2] - 1) / 0.7) ** 2))
    errors = (posterior.mean() - many[kept].mean(axis=0)) / many[kept].std(axis=0)
    assert posterior.ess > 50 and (np.abs(errors) < 4 / np.sqrt(posterior.ess)).all()
    assert posterior.theta[:, 1].min() > 0


def test_failed_rows_count_as_misses():
    rng = np.random.default_rng(0)
    a = rng.normal(size=4000)
    x = np.where(rng.random(4000) < special.expit(3 * a), rng.normal(a), np.nan)
    Path("table.csv").write_text(Path(models.write("table.csv", {"a": a, "x": x})).read_text().replace("nan", "NA"))
    posterior = sample(Model(None, {"a": Normal()}, [0.0]), "table.csv")
    grid = np.linspace(-5, 5, 2001)
    exact = Reference.from_density([grid], stats.norm(0, 0.5**0.5).pdf(grid) * special.expit(3 * grid))
    assert posterior.ess > 50 and disagreement(posterior, exact) < 1
    assert any("have missing statistics" in warning for warning in posterior.warnings)


def test_a_thin_table_warns_and_a_budget_adds_rounds_near_the_data():
    calls = []

    def simulate(theta, u):
        calls.append(len(theta))
        return theta + special.ndtri(u)

    model = Model(simulate, {"a": Uniform(-1000, 1000)}, [3.0], 1, vectorized=True)
    table = omc_mpi.simulate(model, budget=2000)
    assert any("of the table lie within" in each for each in sample(model, table, output="run.nc").warnings)
    calls.clear()
    posterior = sample(model, table, output="run.nc", budget=2000)
    assert sum(calls) == posterior.simulations <= 2000 and not posterior.warnings
    assert posterior.ess > 100 and disagreement(posterior, Reference([stats.norm(3).cdf])) < 1


@pytest.mark.long
def test_a_large_table_is_narrowed_to_the_posterior(monkeypatch):
    rows = []
    fit = Rounds._fit
    monkeypatch.setattr(Rounds, "_fit", lambda *given, **named: rows.append(len(given[3])) or fit(*given, **named))
    posterior = sample(models.make(None), omc_mpi.simulate(models.model, budget=40_000))
    models.assert_right(posterior, least_ess=200)
    assert rows[0] == 40_000 > rows[-1]


def test_a_predictive_needs_no_budget_of_its_own(table):
    posterior = sample(models.model, table, predictive=50)
    assert len(posterior.predictive) == 50 and len(posterior.rounds) == 1 and posterior.simulations <= 70


def test_a_run_goes_on_with_the_same_rows_under_any_name_and_with_no_others(capsys):
    columns = models.columns()
    first = sample(models.model, models.write("table.csv", columns), output="run.nc")
    again = sample(models.model, Path("table.csv").rename("moved.csv"), output="run.nc")
    assert np.array_equal(first.theta, again.theta) and "already finished" in capsys.readouterr().err
    columns["x"][7] += 0.1
    for simulations in (models.write("moved.csv", columns), None):
        with pytest.raises(InputError, match="Changed: the table of --simulations"):
            sample(models.model, simulations, output="run.nc")


def test_new_simulations_must_come_from_the_simulator_of_the_table(table):
    other = models.make(lambda theta, u: models.simulate(theta, 1 - u))
    with pytest.raises(InputError, match="does not repeat the simulations of the table"):
        sample(other, table, budget=300)
    models.assert_right(sample(other, table, budget=300, trust_simulator=True))


def test_a_calibration_holds_each_data_set_out_and_simulates_nothing(table, monkeypatch):
    held_out = []
    without = Table.without
    monkeypatch.setattr(Table, "without", lambda self, row: held_out.append(self.theta[row]) or without(self, row))
    options = {"particles": 100, "output": "study", "quiet": True}
    omc_mpi.calibrate(models.make(None), simulations=table, datasets=2, **options)
    result = omc_mpi.calibrate(models.make(None), simulations=table, datasets=3, **options)
    assert result.simulations == result.failed == 0 and result.methods == {"synthetic": 3}
    assert np.array_equal(result.truths, held_out) and len(np.unique(held_out, axis=0)) == 3
    with pytest.raises(InputError, match="Changed: --simulations"):
        omc_mpi.calibrate(models.make(None), simulations=models.write("other.csv", models.columns()), **options)


@pytest.mark.long
def test_a_calibration_from_a_table_passes(table):
    assert omc_mpi.calibrate(models.make(None), simulations=table, datasets=20, particles=100, quiet=True).calibrated
