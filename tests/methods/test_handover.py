"""Going back to a method that was only slow, and reopening a pilot that solves."""

import numpy as np
import pytest
from scipy import special

import omc_mpi
from omc_mpi import Model
from omc_mpi.inference.verdicts import Verdict
from omc_mpi.methods.exact.pinning.pilot import Pilot
from omc_mpi.methods.synthetic import method as synthetic
from omc_mpi.priors import Normal
from omc_mpi.results import findings
from tests.toys import Counted

BUDGET = 3000
SLOW = findings.SLOW_TO_ADAPT(ess=30)
DOUBT = findings.GROUP_MODES()


def readings():
    return Model(Counted(lambda t, rng: rng.normal(t, 1, 3)), {"a": Normal()}, [1, 0, 2])


def assert_right(posterior):
    assert posterior.mean()[0] == pytest.approx(0.75, abs=4 * 0.5 / posterior.ess**0.5)


def object_before_drafts(monkeypatch, *verdicts):
    adapt = Pilot._adapt

    def objecting(pilot, adaptation):
        pilot.driver.report(DOUBT)
        for verdict in verdicts:
            yield from adaptation.giving_way(verdict)
        yield from adapt(pilot, adaptation)

    monkeypatch.setattr(Pilot, "_adapt", objecting)


@pytest.mark.long
def test_a_slow_method_goes_on_if_its_successor_is_slower(monkeypatch, tmp_path):
    object_before_drafts(monkeypatch, Verdict(SLOW, cost_per_ess=1.0))
    model = readings()
    options = {"budget": BUDGET, "output": tmp_path / "run.nc"}
    posterior = omc_mpi.sample(model, **options)
    assert posterior.settings["method"] == "exact" and list(posterior.warnings) == [str(DOUBT)]
    assert posterior.simulations == model.simulate.calls <= BUDGET and posterior.ess > BUDGET / 5
    assert_right(posterior)

    extended = omc_mpi.sample(model, **options | {"budget": 2 * BUDGET})
    assert np.array_equal(extended.theta[: len(posterior.theta)], posterior.theta)


@pytest.mark.parametrize(
    "verdicts",
    [[Verdict(SLOW, cost_per_ess=50.0)], [Verdict(SLOW, cost_per_ess=1.0), Verdict(findings.OUT_OF_ORDER())]],
)
def test_the_successor_finishes_if_the_slow_method_is_no_better_or_proves_unsound(verdicts, monkeypatch):
    object_before_drafts(monkeypatch, *verdicts)
    model = readings()
    posterior = omc_mpi.sample(model, budget=BUDGET)
    assert posterior.settings["method"] == "synthetic" and str(DOUBT) not in posterior.warnings
    assert posterior.simulations == model.simulate.calls <= BUDGET and posterior.ess > 50
    assert_right(posterior)


def test_a_slow_method_goes_on_if_its_successor_refuses_the_model(monkeypatch):
    object_before_drafts(monkeypatch, Verdict(SLOW, cost_per_ess=np.inf))
    monkeypatch.setattr(synthetic, "MOST_FITTED_STATISTICS", 2)
    posterior = omc_mpi.sample(readings(), budget=BUDGET)
    assert posterior.settings["method"] == "exact" and posterior.ess > BUDGET / 3
    assert_right(posterior)


@pytest.mark.long
def test_solving_has_a_new_pilot_once_a_small_budget_has_grown(tmp_path, capsys):
    def simulate(theta, u):
        draws = theta + special.ndtri(u)
        return [draws.mean(), draws.std()]

    model = Model(Counted(simulate), {"a": Normal()}, [1, 0.8], 3)
    options = {"method": "exact", "output": tmp_path / "run.nc"}
    omc_mpi.sample(model, budget=1500, **options)
    grown = omc_mpi.sample(model, budget=30_000, **options)
    assert "a new pilot" in capsys.readouterr().err and grown.simulations <= 30_000
    assert grown.ess > 0.7 * omc_mpi.sample(model, method="exact", budget=30_000).ess
    assert_right(grown)
    assert np.array_equal(omc_mpi.sample(model, budget=30_000, **options).theta, grown.theta)
