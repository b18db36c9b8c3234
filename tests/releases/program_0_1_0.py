"""A user's program that uses every public name, keyword, command and option of release 0.1.0. Never edit it.

It runs in an empty folder. As a model file it offers `model`, `make_model` and `bisect`.
"""

import contextlib
import io
import json
import subprocess
import sys
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np
from scipy import special, stats

import omc_mpi
from omc_mpi import ExternalSimulator, InputError, Model, Posterior, RunError, __version__, load, priors, sample
from omc_mpi.priors import Gamma, LogNormal, Normal, Uniform

SMALL = {"particles": 40, "quiet": True}


def shifted(theta, u):
    return theta + special.ndtri(u)


model = Model(shifted, {"x": Normal(0, 2)}, [1.0], 1)


def make_model():
    return model


def bisect(search):
    assert search.lower < search.start < search.upper and search.scale > 0
    assert isinstance(search.rng, np.random.Generator) and search.distance(search.start) >= 0
    return search.start - search.residuals(search.start) / search.jacobian(search.start)[0]


def use_priors():
    ours = [Uniform(lower=0, upper=3), Normal(mean=1, sd=2, lower=0, upper=9), LogNormal(median=1, log_sd=1)]
    for prior in [*ours, priors.Gamma(shape=2, rate=1), Gamma(2), Normal()]:
        lower, upper = prior.support()
        assert lower < prior.ppf(0.5) < upper and np.isfinite(prior.logpdf(np.array([1.0])))
    assert (ours[0].lower, ours[1].mean, ours[1].sd, ours[2].median, ours[2].log_sd) == (0, 1, 2, 1, 1)
    assert (Gamma(2, 3).shape, Gamma(2, 3).rate) == (2, 3)
    joint = {("a", "b"): stats.multivariate_normal([0, 0]), "c": stats.gamma(2)}
    assert sample(Model(shifted, joint, [1, 1, 2], 3), **SMALL).names == ("a", "b", "c")


def use_model_keywords():
    full = Model(
        simulate=shifted,
        priors={"x": Normal(0, 2)},
        observed={"reading": 1.0},
        u_dim=1,
        vectorized=True,
        scale=[2.0],
        jacobian=lambda theta, u: np.ones((len(theta), 1, 1)),
        resolution={"x": 0.0},
        proposal={"x": Normal(1, 3)},
        epsilon=[1, 0.3],
        truth={"x": 0.5},
        name="full",
    )
    assert (full.name, full.u_dim, full.vectorized, full.epsilon) == ("full", 1, True, (1, 0.3))
    assert full.simulate is shifted and full.statistic_names == ("reading",) and full.jacobian is not None
    assert (full.observed, full.scale, full.truth, full.resolution) == (1, 2, 0.5, 0)
    assert sample(full, **SMALL).derivatives > 0
    assert sample(full, method="importance", **SMALL).truth == 0.5
    assert sample(Model(lambda theta, rng: theta + rng.normal(), {"x": Normal()}, [0]), **SMALL).complete
    assert sample(Model(lambda theta, u: theta + u, {"x": Normal()}, [0], 1, jacobian="jax"), **SMALL).complete


def use_programs():
    printing = ExternalSimulator(["sh", "-c", 'test "$1" -gt 0 && echo "$0"', "{x}", "{seed}"], timeout=60)
    assert printing({"x": 2.5}, np.random.default_rng(0)) == 2.5
    writing = ExternalSimulator(command=["sh", "-c", 'cat "$1" > "$2"', "{x}", "{u}", "{output}"])
    assert sample(Model(writing, {"x": Normal()}, [0.5], 1), method="rejection", particles=3, epsilon=1).complete


def use_sample():
    from mpi4py import MPI

    keywords = {"particles": 200, "epsilon": [1, 0.1], "method": "omc", "optimizer": "newton", "starts": 2}
    keywords |= {"max_simulations": 100, "budget": 10_000, "sequence": "sobol-seq", "seed": 3, "observed": [2.0]}
    keywords |= {"output": "all.nc", "time_limit": "01:00:00", "checkpoint_every": 30, "smooth_weights": True}
    posterior = sample(model=model, **keywords, overwrite=True, quiet=True, comm=MPI.COMM_WORLD)
    for method in ("omc", "robust", "exact", "rejection", "importance", "smc", "aw-smc"):
        assert sample(model, method=method, epsilon=1, starts="auto", **SMALL).settings["method"] == method
    for optimizer in ("auto", "newton", "random-walk", "spsa", "bayesian", bisect, f"{__file__}:bisect"):
        assert sample(model, optimizer=optimizer, particles=2, starts=1, epsilon=1, sequence="random").complete
    for spec in ("normal-mean", Path(__file__), f"{__file__}:make_model"):
        assert sample(spec, epsilon="auto", sequence="sobol", time_limit=3600, **SMALL).complete
    for name in ("normal-mixture", "exponential", "linked-normal", "lotka-volterra", "mg1"):
        assert sample(name, method="rejection", epsilon=1e30, **SMALL).complete
    return posterior


def use_errors():
    unreachable = Model(lambda theta, u: theta + u, {"x": Uniform(0, 1)}, [9], 1)
    for error, base, options in [(InputError, ValueError, {"seed": -1}), (RunError, RuntimeError, {"epsilon": 0.1})]:
        try:
            sample(unreachable, **SMALL, **options)
        except error as caught:
            assert isinstance(caught, base)
        else:
            raise AssertionError(f"No {error.__name__}.")


def use_posterior(posterior):
    assert isinstance(posterior, Posterior) and posterior.names == ("x",) and posterior.theta.shape == (200, 1)
    for name in ("weights", "log_weights", "index", "distance", "status", "particle_simulations"):
        assert getattr(posterior, name).shape == (200,)
    epsilon, accepted, ess, simulations = last = posterior.rounds[-1]
    assert (last.epsilon, last.accepted, last.ess, last.simulations) == (epsilon, accepted, ess, simulations)
    assert posterior.epsilon == 0.1 and posterior.ess > 50 and posterior.simulations > 200 and posterior.complete
    assert (posterior.derivatives, posterior.failures, posterior.truth, posterior.statistic_names) == (0, 0, None, None)
    assert posterior.observed == 2 and posterior.prior_quantiles.shape == (200, 1) and posterior.settings["seed"] == 3
    assert isinstance(posterior.pareto_k + posterior.log_evidence, float) and isinstance(posterior.warnings, tuple)
    assert posterior.quantile(q=0.1) < posterior.mean() and np.allclose(posterior.cov(), posterior.std() ** 2)
    assert posterior.resample(draws=7, seed=1).shape == (7, 1) and "Posterior" in repr(posterior)
    assert posterior.plot(path="corner.png", kind="corner", parameters=["x"]).axes
    assert posterior.plot(None, "predictive", model=model, draws=20).axes
    assert {"particles", "posterior", "rounds", "observed_data"} <= set(posterior.to_xarray().children)
    posterior.save(path="saved.nc")
    assert np.array_equal(load(path=Path("saved.nc")).theta, posterior.theta)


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
    Path("data.csv").write_text("2.0\n")
    shared = ["--model", __file__, "--observed", "data.csv", "--particles", "40", "--budget", "5000", "--seed", "1"]
    options = "--epsilon 1,0.1 --method omc --optimizer auto --starts 1 --max-simulations 50 --sequence random"
    options += " --output run.nc --time-limit 1-00:00:00 --checkpoint-every 5 --smooth-weights --overwrite --quiet"
    assert "ESS" in command("run", *shared, *options.split())
    assert "Method" in command("check", *shared)
    assert __version__ in command("--version") and omc_mpi.__version__ in command("run", "--version")
    assert "finished" in command("summary", "run.nc")
    summary = json.loads(command("summary", "run.nc", "--json"))
    keys = "state progress simulations parameters method epsilon ess log_evidence pareto_k derivatives failures"
    assert {*keys.split(), "complete", "rounds", "warnings", "settings"} <= set(summary)
    keys = "mean mean_mcse sd sd_mcse quantiles quantiles_mcse truth"
    assert set(keys.split()) <= set(summary["parameters"]["x"])
    command("plot", "run.nc", "--output", "run.pdf", "--parameters", "x", "--model", __file__, "--draws", "20")
    command("plot", "run.nc", "--kind", "diagnostics")
    assert "weight" in command("export", "run.nc")
    command("export", "run.nc", "--output", "draws.csv", "--draws", "10", "--seed", "2")
    options = "--output paper --quick --particles 20 --repeats 1 --problems normal-mean --time-limit 3600 --quiet"
    assert "normal-mean" in command("reproduce", *options.split())
    for name in ("run.pdf", "run-predictive.pdf", "run-diagnostics.png", "draws.csv", "paper"):
        assert Path(name).exists(), name
    subprocess.run([sys.executable, "-m", "omc_mpi", "run", "--particles", "20", "--sequence", "random"], check=True)
    assert load("exponential.nc").complete


if __name__ == "__main__":
    use_priors()
    use_model_keywords()
    use_programs()
    use_errors()
    use_posterior(use_sample())
    use_commands()
