"""A table that is not of the model is refused by its cause."""

from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import omc_mpi
from omc_mpi import InputError, Model
from omc_mpi.priors import Normal, Uniform
from omc_mpi.runtime.tables.opening import open_table
from tests.tables import models

GOOD = models.columns()


def rows(chosen):
    return {name: values[chosen] for name, values in GOOD.items()}


def without(name):
    return {other: values for other, values in GOOD.items() if other != name}


COLUMNS = {
    "no column for the parameter 'b'": without("b"),
    "lacks the statistic 'y'": without("y"),
    "values of 'b' are not draws": GOOD | {"b": 1.6 * GOOD["b"]},
    "values of 'a' are not draws": rows(GOOD["a"] < 2),
    "rank correlation": GOOD | {"b": 1 + 2 * (0.6 * GOOD["a"] + 0.8 * np.roll(GOOD["a"], 1))},
    "50% of its rows are copies": rows(np.arange(2000) % 1000),
    "simulation 4 has no value of 'a'": GOOD | {"a": np.where(np.arange(2000) == 3, np.nan, GOOD["a"])},
    "only 30 of its 30": rows(slice(30)),
    "only 0 of its 2000": GOOD | {"x": np.full(2000, np.inf)},
}
TEXTS = {
    "first line is empty": b"",
    "no column for the parameter": b"1,2,3,4\n",
    "only 0 of its 0": b"a,b,x,y\n",
    "line 3 has 2 cells": b"a,b,x,y\n1,2,3,4\n1,2",
    "line 2, column 'x': '3,5' is not a number": b"a;b;x;y\n1;2;3,5;4\n",
    "'#DIV/0!' is not a number": b"a,b,x,y\n# A comment\n# a,b,x,y\n#DIV/0!,2,3,4\n",
    "2 columns are named 'x'": b"a,b,x,x,y\n",
    "neither netCDF nor UTF-8": b"\x1f\x8b\x08\x00",
    "not a CSV file": b'a,b,x,y\n1,"2,3,4\n',
}
MODELS = {
    "another prior of 'b'": models.make(priors=models.PRIORS | {"b": Normal(1, 2.01)}),
    "varies 'b'": models.make(priors={"a": Normal(), "b": 1.0}),
    "break the model's constraint": models.make(constraint=lambda theta: theta[0] < theta[1]),
    "lacks the statistic 'z'": models.make(observed={"x": 0, "z": 0}),
    "2 columns of statistics .* the model has 3": models.make(observed=[0, 0, 0]),
}


@pytest.mark.parametrize("cause", COLUMNS)
def test_other_columns(cause):
    with pytest.raises(InputError, match=f"Cannot learn from .*table.csv: .*{cause}"):
        omc_mpi.sample(models.model, simulations=models.write("table.csv", COLUMNS[cause]), output="run.nc")
    assert [path.name for path in Path().iterdir()] == ["table.csv"]


@pytest.mark.parametrize("cause", TEXTS)
def test_broken_text(cause):
    Path("table.csv").write_bytes(TEXTS[cause])
    with pytest.raises(InputError, match=cause):
        omc_mpi.sample(models.model, simulations="table.csv")


@pytest.mark.parametrize("cause", MODELS)
def test_another_model(table, cause):
    with pytest.raises(InputError, match=cause):
        omc_mpi.sample(MODELS[cause], simulations=table)


def test_impossible_values():
    for prior in (Uniform(-1, 1), stats.randint(-9, 9)):
        with pytest.raises(InputError, match="values of 'a', such as .* are impossible"):
            open_table(Path(models.write("table.csv", GOOD)), models.make(priors=models.PRIORS | {"a": prior}))


def test_other_fixed_values_and_other_gaps_in_raw_data():
    def make(noise=1.0, data=(1.0, 2.0)):
        priors = {"a": Normal(), "noise": noise}
        return Model(lambda theta, rng: rng.normal(theta[0], 1, 2), priors, data, summarize=np.nanmean, missing="skip")

    table = omc_mpi.simulate(make(), budget=200)
    with pytest.raises(InputError, match="another fixed value of 'noise'"):
        open_table(table, make(noise=2.0))
    with pytest.raises(InputError, match="other gaps"):
        open_table(table, make(data=(1.0, np.nan)))
    path = Path(models.write("table.csv", {"a": GOOD["a"], "noise": np.ones(2000), "mean": GOOD["x"]}))
    assert len(open_table(path, make())) == 2000
    with pytest.raises(InputError, match="fixes 'noise' at 2, but the table has 1"):
        open_table(path, make(noise=2.0))


def test_rounded_draws_and_counts_are_not_taken_for_copies_or_another_prior():
    rng = np.random.default_rng(0)
    rate = rng.uniform(0, 2, 20_000)
    path = Path(models.write("table.csv", {"rate": rate.round(2), "count": rng.poisson(rate)}))
    assert np.isfinite(open_table(path, Model(None, {"rate": Uniform(0, 2)}, [1])).z).all()


def test_nor_are_draws_that_underflow_and_a_last_share_is_no_statistic():
    rng = np.random.default_rng(0)
    rate = rng.gamma(0.001, 1000, 2000)
    path = Path(models.write("vague.csv", {"rate": rate, "count": rng.poisson(rate)}))
    assert len(open_table(path, Model(None, {"rate": stats.gamma(0.001, scale=1000)}, [1]))) == 2000
    shares = dict(zip(("p[0]", "p[1]", "p[2]"), rng.dirichlet([1, 1, 1], 2000).T, strict=True))
    path = Path(models.write("shares.csv", shares | {"count": np.full(2000, 7)}))
    assert (open_table(path, Model(None, {"p": stats.dirichlet([1, 1, 1])}, [1])).statistics == 7).all()


@pytest.mark.parametrize(
    ("cause", "model", "options"),
    [
        ("simulate is None", models.make(None), {"simulations": None}),
        ("simulate is None", models.make(None), {"budget": 500}),
        ("simulate is None", models.make(None), {"predictive": 10}),
        ("0 only with --simulations", models.model, {"simulations": None, "budget": 0}),
        ("too small to check", models.model, {"budget": 5}),
        ("Only --method synthetic", models.model, {"method": "exact"}),
        ("no such file", models.model, {"simulations": "absent.csv"}),
        ("must be a file", models.model, {"simulations": np.zeros((3, 4))}),
    ],
)
def test_options(table, cause, model, options):
    with pytest.raises(InputError, match=cause):
        omc_mpi.sample(model, **{"simulations": table} | options)
