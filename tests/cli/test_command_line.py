import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

import omc_mpi
from benchmarks.support.launching import ROOT, python
from omc_mpi.cli.main import main
from omc_mpi.settings import parse_count, parse_epsilon, parse_seconds


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--particles", "0"], "--particles"),
        (["--particles", "many"], "--particles"),
        (["--particles", "1e12"], "--particles"),
        (["--epsilon", "0.1,1"], "decrease"),
        (["--epsilon", "nan"], "--epsilon"),
        (["--epsilon=-1"], "--epsilon"),
        (["--method", "mcmc"], "omc"),
        (["--optimizer", "adam"], "newton"),
        (["--sequence", "halton"], "sobol"),
        (["--seed=-1"], "--seed"),
        (["--starts", "0"], "--starts"),
        (["--max-simulations", "1"], "--max-simulations"),
        (["--time-limit", "soon"], "HH:MM:SS"),
        (["--model", "exponental"], "exponential"),
        (["--model", "missing.py"], "no such file"),
        (["--frobnicate"], "--frobnicate"),
    ],
)
def test_bad_options_are_refused_before_anything_is_written(arguments, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(["run", *arguments]) == 2
    printed = capsys.readouterr()
    assert cause in printed.err and "Traceback" not in printed.err and not printed.out
    assert not list(tmp_path.iterdir())


def test_the_default_run_prints_its_table_and_logs_timed_lines(tmp_path):
    done = python(ROOT / "run_omc.py", ranks=2, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    posterior = omc_mpi.load(tmp_path / "exponential.nc")
    rows = [line.split() for line in done.stdout.splitlines()]
    assert rows[1][:3] == ["rate", f"{posterior.mean()[0]:.5g}", f"{posterior.std()[0]:.5g}"]
    assert ["3", "0.01", "5000", f"{posterior.ess:.1f}", str(posterior.rounds[2].simulations)] in rows
    assert all(line.startswith("[00:") for line in done.stderr.splitlines()) and "Round 3" in done.stderr


def test_no_particle_within_epsilon_exits_1_and_writes_no_posterior(tmp_path, capsys):
    options = ["--model", "linked-normal", "--particles", "50", "--epsilon", "1e-9", "--output", str(tmp_path / "p.nc")]
    assert main(["run", *options]) == 1
    assert "distances reached" in capsys.readouterr().err
    assert not (tmp_path / "p.nc").exists()


def test_sample_writes_nothing_unless_asked(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    omc_mpi.sample("normal-mean", particles=50, quiet=True)
    assert not list(tmp_path.iterdir())


@given(st.text("0123456789.,:-+eEinfa ", max_size=12))
def test_a_parser_gives_a_sound_value_or_an_input_error(text):
    for parse in (lambda: [parse_count("n", text)], lambda: [parse_seconds("t", text)], lambda: parse_epsilon(text)):
        try:
            assert all(0 < value < math.inf for value in parse())
        except omc_mpi.InputError as error:
            assert repr(text) in str(error)


@given(st.integers(0, 99), st.integers(0, 59), st.integers(1, 59))
def test_clock_times(hours, minutes, seconds):
    assert parse_seconds("t", f"{hours}:{minutes:02}:{seconds:02}") == 3600 * hours + 60 * minutes + seconds
