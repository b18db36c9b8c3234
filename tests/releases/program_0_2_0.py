"""A user's program that uses every public name, keyword, command and option that release 0.2.0 added. Never edit it.

It runs in an empty folder. As a model file it offers `model`.
"""

import contextlib
import io
import json
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from scipy import stats

from omc_mpi import Model, calibrate, compare, load, sample
from omc_mpi.priors import Gamma, Normal, Uniform

SMALL = {"particles": 40, "budget": 600, "quiet": True}


def readings(theta, rng):
    return rng.normal(theta[0], 1, 3)


model = Model(readings, {"x": Normal(0, 2)}, [1.0, 0.4, 1.5])


def use_model_keywords():
    def simulate(theta, rng):
        return {"level": rng.normal(theta["means"] + theta["offset"]), "count": rng.poisson(theta["n"] * theta["rate"])}

    priors = {"means": Normal([0, 0], 2), "offset": 1.0, "n": stats.randint(1, 4), "rate": Gamma(2)}
    observed = {"level": [1.0, np.nan], "count": 3}
    named = Model(simulate, priors, observed, named=True, missing="skip", constraint=lambda theta: theta["rate"] < 9)
    assert sample(named, method="exact", **SMALL).names == ("means[0]", "means[1]", "n", "rate")
    raw = Model(
        readings, {"x": Uniform(-5, 5)}, [1.0, 0.4, 1.5], summarize=lambda data: [data.mean()], missing="refuse"
    )
    assert sample(raw, **SMALL).observed.shape == (1,)


def use_sample():
    assert sample(model, method="synthetic", **SMALL).settings["method"] == "synthetic"
    assert sample(model, ranks=1, **SMALL).complete
    keywords = {"method": "auto", "schedule": "dynamic", "predictive": 20, "trust_simulator": True}
    posterior = sample(model, output="first.nc", **keywords, **SMALL)
    assert posterior.settings["method"] == "exact"
    return posterior


def use_posterior(posterior):
    assert posterior.predictive.shape == load("first.nc").predictive.shape == (20, 3)
    assert posterior.scale.shape == (3,) and posterior.log_evidence_error > 0
    assert posterior.resample(10, seed=1, distinct=True).shape == (10, 1)
    assert {"x", "weight"} <= set(posterior.to_pandas()) and len(posterior.to_pandas(draws=5, seed=1)) == 5
    assert posterior.to_arviz().posterior["x"].size > 0 and "<table" in posterior._repr_html_()
    assert posterior.plot(kind="predictive").axes


def use_compare(posterior):
    other = sample(Model(readings, {"x": Normal(5, 1)}, model.observed), output="second.nc", **SMALL)
    comparison = compare(posterior, "second.nc")
    keys = "file log_evidence error log_bayes_factor log_bayes_factor_error probability probability_error"
    assert set(keys.split()) <= set(comparison.models[0]) and isinstance(comparison.warnings, tuple)
    assert comparison.models[1]["log_evidence"] == other.log_evidence and "second.nc" in repr(comparison)


def use_calibrate(posterior):
    from mpi4py import MPI

    calibration = calibrate(model=model, datasets=3, posterior=posterior, comm=MPI.COMM_WORLD, output="study", **SMALL)
    assert isinstance(calibration.calibrated, bool) and (calibration.datasets, calibration.failed) == (3, 0)
    assert {"verdict", "coverage", "shift", "spread", "width"} <= set(calibration.parameters["x"])
    assert calibration.methods == {"exact": 3} and calibration.simulations > 0
    assert calibration.truths.shape == calibration.ranks.shape == (3, 1) and isinstance(calibration.warnings, tuple)
    assert calibration.plot(path="ranks.png").axes and "x" in repr(calibration)


def command(*arguments):
    """What `omc-mpi ARGUMENTS` prints. It runs in this process, which spares the imports."""
    (script,) = entry_points(group="console_scripts", name="omc-mpi")
    output = io.TextIOWrapper(io.BytesIO(), write_through=True)
    sys.argv = ["omc-mpi", *arguments]
    with contextlib.redirect_stdout(output):
        try:
            code = script.load()()
        except SystemExit as stop:
            code = stop.code
    assert code == 0, arguments
    return output.buffer.getvalue().decode()


def use_commands():
    shared = ["--model", __file__, "--particles", "40", "--budget", "600", "--quiet"]
    options = "--method auto --schedule block --predictive 10 --trust-simulator --output run.nc"
    assert "ESS" in command("run", *shared, *options.split())
    command("plot", "run.nc", "--kind", "predictive", "--output", "predictive.png")
    command("export", "run.nc", "--draws", "10", "--distinct", "--output", "draws.csv")
    models = json.loads(command("compare", "run.nc", "second.nc", "--json"))["models"]
    assert [each["file"] for each in models] == ["run.nc", "second.nc"]
    options = "--datasets 2 --posterior run.nc --output tested --json"
    report = json.loads(command("calibrate", *shared, *options.split()))
    assert {"calibrated", "simulations"} <= set(report) and {"0.5", "0.9"} <= set(report["parameters"]["x"]["coverage"])
    for name in ("predictive.png", "draws.csv", "tested/calibration.json", "tested/ranks.png"):
        assert Path(name).exists(), name


if __name__ == "__main__":
    use_model_keywords()
    first = use_sample()
    use_posterior(first)
    use_compare(first)
    use_calibrate(first)
    use_commands()
