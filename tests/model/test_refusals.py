"""Bad models and bad model files are refused before any work, in words."""

import os

import numpy as np
import pytest

from benchmarks.support.launching import omc
from omc_mpi import InputError, Model
from omc_mpi.cli.main import main
from omc_mpi.priors import Gamma, Normal, Uniform
from omc_mpi.settings import Settings
from omc_mpi.simulation.calling.loading import load_model
from tests.toys import Counted, mean_wait, rate_model, run


def model_text(simulate="lambda t, u: t + u", prior="omc_mpi.priors.Normal()", observed="[0.0]"):
    return f"import numpy as np, omc_mpi\nmodel = omc_mpi.Model({simulate}, {{'a': {prior}}}, {observed}, 1)\n"


def normals(count):
    return {f"a{number}": Normal() for number in range(count)}


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"simulate": "sim.exe"}, "must be a function"),
        ({"observed": [1.0, np.nan]}, r"observed\[1\] is nan"),
        ({"observed": {"mean": 1.0, "spread": np.inf}}, r"observed\['spread'\] is inf"),
        ({"observed": np.ma.array([1.0, 2.0], mask=[0, 1])}, r"observed\[1\] is nan"),
        ({"observed": [1j]}, "real numbers"),
        ({"observed": "data.csv"}, "real numbers"),
        ({"observed": []}, "is empty"),
        ({"observed": [np.nan]}, 'missing="skip"'),
        ({"observed": [np.nan], "missing": "skip"}, "nothing to fit"),
        ({"observed": [1.0, np.inf], "missing": "skip"}, "is inf"),
        ({"missing": "drop"}, 'must be "refuse" or "skip"'),
        ({"summarize": "mean"}, "summarize must be a function"),
        ({"summarize": lambda data: data["y"]}, "summarize failed on the observed data"),
        ({"summarize": np.nanmean, "observed": [1.0, np.nan]}, r'observed\[1\] is missing.*missing="skip"'),
        ({"summarize": lambda x: np.sqrt([1, -1]), "missing": "skip"}, r"summarize\(observed\)\[1\] is nan"),
        ({"constraint": lambda theta: theta[0] < 0}, "holds for 0 of.*narrow the priors"),
        ({"constraint": lambda theta: theta[0] - 1}, "return True or False"),
        ({"constraint": lambda p: p["rate"] > 1}, "as a dict if named=True"),
        ({"observed": range(10**12)}, "the limit is 1,000,000"),
        ({"observed": np.broadcast_to(1.0, (10**6, 10**6))}, "the limit is 1,000,000"),
        ({"priors": normals(1001)}, "the limit is 1,000"),
        ({"priors": normals(100), "observed": np.zeros(300_000)}, "100 parameters × 300,000 statistics"),
        ({"u_dim": 10**12}, "from 1 to 1,000,000"),
        ({"u_dim": 0}, "u_dim must"),
        ({"u_dim": 2.5}, "u_dim must"),
        ({"u_dim": True}, "u_dim must"),
        ({"u_dim": None, "vectorized": True}, "needs u_dim"),
        ({"scale": 0}, "positive"),
        ({"scale": [1, 2]}, "each of the 1 statistics"),
        ({"jacobian": np.eye(2)}, "jacobian must"),
        ({"resolution": -1}, "resolution of 'rate'"),
        ({"resolution": [1e-6, 1e-6]}, "resolution has 2 values"),
        ({"truth": {"speed": 1}}, r"truth names \['speed'\]"),
        ({"proposal": {"speed": Gamma(1)}}, r"proposal names \['speed'\], but the parameters are \['rate'\]"),
        ({"proposal": {"rate": 3}}, "proposal is given like priors"),
        ({"name": 3}, "name must be text"),
    ],
)
def test_bad_arguments_of_a_model(keywords, words):
    with pytest.raises(InputError, match=words):
        rate_model(**keywords)


def test_values_given_by_name_are_put_in_thetas_order():
    priors = {"a": Normal(), "b": Normal()}
    model = Model(mean_wait, priors, [0], truth={"b": 2, "a": 1}, proposal={"b": Uniform(0, 2), "a": Uniform(0, 1)})
    assert model.truth.tolist() == model.proposal.upper.tolist() == [1, 2]
    assert model._with_observed([0]).truth is not None and model._with_observed([1]).truth is None


@pytest.mark.parametrize(
    ("parameters", "options"),
    [(1, {"particles": 10**9}), (50, {"particles": 10**8}), (1, {"particles": 10**7, "starts": 1000})],
)
def test_a_run_that_is_too_large_is_refused_before_any_simulation(parameters, options):
    simulate = Counted(mean_wait)
    with pytest.raises(InputError, match="--particles"):
        run(rate_model(simulate, priors=normals(parameters), observed=np.zeros(parameters)), **options)
    assert simulate.calls == 0


def test_a_run_must_fit_the_machines_memory(monkeypatch):
    monkeypatch.setattr(os, "sysconf", {"SC_PHYS_PAGES": 2**18, "SC_PAGE_SIZE": 4096}.get)
    Settings(particles=10**6).require_room(parameters=10)
    with pytest.raises(InputError, match=r"this machine has 1\.0"):
        Settings(particles=10**7).require_room(parameters=10)


@pytest.mark.parametrize("command", ["run", "check"])
@pytest.mark.parametrize(
    ("text", "spec", "words"),
    [
        ("", "absent.py", "no such file"),
        ("", "absent_package.module:model", "No module named"),
        ("", "bad.py", "defines no 'model'"),
        ("", ":", "Cannot load"),
        (model_text().replace("model =", "mine ="), "bad.py", "Try --model bad.py:mine"),
        ("model = 3", "bad.py", "gives a int"),
        ("def model(size): pass", "bad.py", "size"),
        ("def model():\n    return 1 / 0", "bad.py", "(bad.py, line 2): ZeroDivisionError"),
        ("def broken(:", "bad.py", "SyntaxError"),
        ("\0\x01", "bad.py", "null bytes"),
        ("\nimport absent_package", "bad.py", "(bad.py, line 2): ModuleNotFoundError"),
        ("raise SystemExit(0)", "bad.py", "__main__"),
        (model_text(observed="[np.nan]"), "bad.py", "observed[0] is nan"),
        (model_text(prior="omc_mpi.priors.Uniform(1, 0)"), "bad.py", "lower < upper"),
        (model_text("lambda t, u: [1, 2]"), "bad.py", "shape (2,)"),
        (model_text("lambda t: t"), "bad.py", "takes 1 positional argument"),
        (model_text("lambda t, u: t * np.nan"), "bad.py", "NaN or infinity"),
        (model_text("lambda t, u: np.random.rand()"), "bad.py", "not repeatable"),
        (model_text("omc_mpi.ExternalSimulator(['./absent', '{a}'])"), "bad.py", "no program './absent'"),
        (
            model_text("omc_mpi.ExternalSimulator(['sh', '-c', 'echo no licence >&2; exit 4', '{a}'])"),
            "bad.py",
            "licence",
        ),
    ],
)
def test_bad_model_files_exit_with_2(command, text, spec, words, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)  # Restores the path afterwards.
    monkeypatch.setattr("omc_mpi.simulation.checks.preflight.MAX_TRIES", 10)
    (tmp_path / "bad.py").write_text(text)
    assert main([command, "--model", spec]) == 2
    printed = capsys.readouterr()
    assert words in printed.err and "Traceback" not in printed.err and not printed.out
    assert [path.name for path in tmp_path.iterdir()] == ["bad.py"]


def test_under_mpi_a_bad_model_is_refused_once(tmp_path):
    (tmp_path / "bad.py").write_text(model_text("lambda t, u: np.random.poisson(1e-9)"))
    finished = omc("run", "--model", "bad.py", cwd=tmp_path, ranks=2)
    assert finished.returncode == 2
    assert finished.stderr.count("not repeatable") == 1 and "Traceback" not in finished.stderr


def test_an_edit_is_seen_at_once_and_a_file_may_be_named_like_a_library(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for observed in (1.0, 2.0):
        (tmp_path / "random.py").write_text("import random\nrandom.Random()\n" + model_text(observed=observed))
        assert load_model(str(tmp_path / "random.py")).observed.tolist() == [observed]
