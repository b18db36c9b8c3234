"""Programs as simulators. Most are shell scripts, which start quickly and need no compiler."""

import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from benchmarks.support.launching import ROOT, omc
from omc_mpi import ExternalSimulator, InputError, Model, load
from omc_mpi.priors import Normal
from omc_mpi.results.agreement import Reference
from omc_mpi.simulation.calling.loading import load_model
from omc_mpi.simulation.external.simulator import ProgramFailed
from tests.toys import RATE_POSTERIOR, assert_agrees, rate_model, run

MEAN_WAIT = """awk -v rate="$1" '{ total -= log(1 - $1) } END { print total / NR / rate }' "$2" """
"""awk prints six digits."""
FAMILY = 'sleep 300 & first=$!; setsid sleep 300 & echo "$PWD $$ $first $!" > "$1.part"; mv "$1.part" "$1"; wait'
needs_linux = pytest.mark.skipif(sys.platform != "linux", reason="needs /proc and setsid")


def shell(script, *arguments, timeout=None):
    return ExternalSimulator(["sh", "-c", script, "sh", *arguments], timeout=timeout)


def call(program, **theta):
    return program(theta, np.array([0.25, 1 / 3])).tolist()


def eventually(condition):
    deadline = time.monotonic() + 60
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


def is_gone(process):
    try:
        return Path(f"/proc/{process}/stat").read_text().rpartition(")")[2].split()[0] == "Z"
    except OSError:
        return True


def assert_nothing_left(record):
    folder, *processes = record.read_text().split()
    assert processes and eventually(lambda: all(map(is_gone, processes)) and not os.path.exists(folder))


def test_parameters_and_u_arrive_at_full_precision():
    assert call(shell('echo "$1"; cat "$2"', "{a}", "{u}"), a=-np.pi * 1e-9) == [-np.pi * 1e-9, 0.25, 1 / 3]


def test_the_seed_belongs_to_the_particle():
    program = shell('echo "$1"', "{seed}", "{a}")
    for particle in (np.random.default_rng, lambda number: np.array([0.5, 1 / (number + 2)])):
        seeds = [[program({"a": a}, particle(number))[0] for number in range(4)] for a in (1.0, 2.0)]
        assert seeds[0] == seeds[1] and len(set(seeds[0])) == 4 and all(0 < seed < 2**31 for seed in seeds[0])


def test_names_may_hold_anything_and_no_shell_sees_the_arguments(tmp_path):
    theta = {"birth rate": 1.0, "k_{on}": 2.0, "{x}": 3.0, "σ.0": 4.0, "a:b!r": 5.0, "0": 6.0}
    given = ["--r={birth rate}", "{k_{on}},{{x}}", '{"s":{σ.0}}', "{a:b!r}/{0}", "{{print}}", "${HOME}; *", "", 7]
    call(shell('file=$1; shift; printf "%s\\n" "$@" > "$file"; echo 0', tmp_path / "seen", *given), **theta)
    expected = ["--r=1.0", "2.0,3.0", '{"s":4.0}', "5.0/6.0", "{print}", "${HOME}; *", "", "7"]
    assert (tmp_path / "seen").read_text().splitlines() == expected


@pytest.mark.parametrize(
    ("printed", "numbers"),
    [
        (r"1, 2;3\r\n\t4\n", [1, 2, 3, 4]),
        (r"# mean, sd\n[1.5, -2e-3] # done", [1.5, -2e-3]),
        (" 1.5D+01 -.25d-1 1.0-101", [15, -0.025, 1e-101]),
    ],
)
def test_statistics_as_programs_print_them(printed, numbers):
    assert call(shell('printf "$1"', printed)) == numbers


def test_with_an_output_file_the_program_may_chatter():
    assert call(shell('echo "step 1 of 9"; head -c 300000 /dev/zero >&2; echo 4 5 > "$1"', "{output}")) == [4, 5]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["echo 1; seq 5000 >&2; echo mesh tangled >&2; exit 3"], "exited with code 3.*\nmesh tangled$"),
        (["ulimit -c 0; kill -SEGV $$"], "died of signal 11"),
        (["echo step 1"], "gave 'step', which is no number"),
        (["cat"], "gave no numbers"),
        (["echo 1", "{output}"], "wrote nothing to {output}"),
    ],
)
def test_a_failure_says_what_happened(arguments, words):
    with pytest.raises(ProgramFailed, match=f"(?s){words}") as failure:
        call(shell(*arguments))
    assert len(str(failure.value)) < 2500


def test_a_script_without_its_first_line(tmp_path):
    (tmp_path / "sim").write_text("echo 1")
    (tmp_path / "sim").chmod(0o755)
    with pytest.raises(ProgramFailed, match="could not be started.*#!/bin/sh"):
        call(ExternalSimulator([tmp_path / "sim"]))


def test_the_launchers_variables_are_removed(monkeypatch):
    for name in ("PMI_RANK", "PMIX_NAMESPACE", "OMPI_COMM_WORLD_SIZE", "SLURM_PROCID", "LICENCE_FILE"):
        monkeypatch.setenv(name, "7")
    assert call(shell("echo $PMI_RANK $PMIX_NAMESPACE $OMPI_COMM_WORLD_SIZE $SLURM_PROCID $LICENCE_FILE")) == [7]


@pytest.mark.parametrize("command", [["./sim.sh"], ["sim.sh"], ["sh", "sim.sh"], ["env", "A=1", "./sim.sh"]])
@pytest.mark.parametrize("working_folder", [".", "project"])
def test_relative_paths_work_from_the_scratch_folder(command, working_folder, tmp_path, monkeypatch):
    project = tmp_path / "project"
    (project / "data").mkdir(parents=True)
    (project / "sim.sh").write_text('#!/bin/sh\ncat "${1#--table=}" "$2"; echo 9 > "$2"\n')
    (project / "sim.sh").chmod(0o755)
    (project / "data" / "table").write_text("1\n")
    (project / "state.txt").write_text("2\n")
    (project / "model.py").write_text(
        "import omc_mpi\n"
        f"program = omc_mpi.ExternalSimulator({command} + ['--table=data/table', 'state.txt', '{{a}}'])\n"
        "model = omc_mpi.Model(program, {'a': omc_mpi.priors.Normal()}, [0, 0], 1)"
    )
    monkeypatch.syspath_prepend(project)
    monkeypatch.chdir(tmp_path / working_folder)
    model = load_model(os.path.relpath(project / "model.py"))
    monkeypatch.chdir(project / "data")
    assert model.simulate(np.zeros(1), np.ones(1)).tolist() == [1, 2]
    assert (project / "state.txt").read_text() == "2\n"


@pytest.mark.parametrize(
    ("command", "keywords", "words"),
    [
        ("echo {a}", {}, "list of arguments"),
        ([], {}, "list of arguments"),
        (["echo", None], {}, "must be text"),
        (["./absent", "{a}"], {}, "no program './absent'"),
        ([__file__, "{a}"], {}, "cannot be run"),
        (["echo", "{a}", "{sed}"], {}, "{sed} is none of {a}, {seed}"),
        (["echo", "{seed}"], {}, "never passes the parameter 'a'"),
        (["echo", "{a}", "{u}"], {}, "needs u_dim"),
        (["echo", "{a}"], {"u_dim": 1, "vectorized": True}, "one particle at a time"),
        (["echo", "{seed}"], {"priors": {"seed": Normal()}}, "another name"),
    ],
)
def test_a_command_that_cannot_work_is_refused_at_once(command, keywords, words):
    with pytest.raises(InputError, match=words):
        Model(ExternalSimulator(command), **{"priors": {"a": Normal()}, "observed": [0]} | keywords)


@pytest.mark.parametrize("timeout", [0, -1, np.nan, "60"])
def test_a_bad_timeout_is_refused(timeout):
    with pytest.raises(InputError, match="timeout must"):
        ExternalSimulator(["echo"], timeout=timeout)


@needs_linux
def test_the_timeout_ends_the_program_and_its_children(tmp_path):
    with pytest.raises(ProgramFailed, match="timeout of 2 s"):
        call(shell(f"trap '' TERM; {FAMILY}", tmp_path / "record", timeout=2))
    assert_nothing_left(tmp_path / "record")


def test_a_system_without_process_descriptors(monkeypatch):
    monkeypatch.delattr(os, "pidfd_open", raising=False)
    assert call(shell("echo 1")) == [1]
    with pytest.raises(ProgramFailed, match="timeout"):
        call(shell("sleep 300", timeout=0.05))


@needs_linux
def test_a_child_left_in_the_background_neither_delays_the_call_nor_outlives_it(tmp_path):
    assert call(shell('sleep 300 & echo "$PWD $!" > "$1"; echo 1', tmp_path / "record")) == [1]
    assert_nothing_left(tmp_path / "record")


@needs_linux
@pytest.mark.parametrize(("stop", "code"), [(signal.SIGTERM, 75), (signal.SIGKILL, -signal.SIGKILL)])
def test_an_interrupted_run_leaves_no_program_behind(stop, code, tmp_path):
    record = tmp_path / "record"
    script = f'echo >> "$1.calls"; [ $(wc -l < "$1.calls") -lt 15 ] && exec echo "$2"; {FAMILY}'
    (tmp_path / "slow.py").write_text(
        f"import omc_mpi\nprogram = omc_mpi.ExternalSimulator({['sh', '-c', script, 'sh', str(record), '{a}']})\n"
        "model = omc_mpi.Model(program, {'a': omc_mpi.priors.Normal()}, [0])"
    )
    with subprocess.Popen([sys.executable, "-m", "omc_mpi", "run", "--model", "slow.py"], cwd=tmp_path) as running:
        try:
            assert eventually(record.exists)
            running.send_signal(stop)
            assert running.wait(60) == code
        finally:
            running.kill()
    assert_nothing_left(record)


@pytest.mark.parametrize(("fault", "words"), [("sleep 300", "timeout"), ("echo diverged >&2; exit 1", "diverged")])
def test_a_program_that_hangs_or_crashes_for_one_seed_costs_that_particle_alone(fault, words, tmp_path):
    def simulate(fault):
        script = f'echo "$2" >> "$3"; [ "$2" = "$4" ] && {{ {fault}; }}; echo "$1"'
        return shell(script, "{a}", "{seed}", tmp_path / "seeds", doomed, timeout=1)

    doomed, options = 0, {"particles": 6, "starts": 1, "max_simulations": 4}
    assert run(Model(simulate(":"), {"a": Normal()}, [0.5]), **options).ess == pytest.approx(6)
    doomed = (tmp_path / "seeds").read_text().split()[-1]
    posterior = run(Model(simulate(fault), {"a": Normal()}, [0.5]), **options)
    assert posterior.ess == pytest.approx(5) and posterior.failures > 0
    assert any(words in warning for warning in posterior.warnings)


@pytest.mark.long
def test_ranks_do_not_collide_over_out_txt(tmp_path):
    (tmp_path / "wait.sh").write_text(f"[ -e out.txt ] && exit 1\n{MEAN_WAIT} > out.txt\ncat out.txt\n")
    (tmp_path / "wait.py").write_text(
        "import omc_mpi\nprogram = omc_mpi.ExternalSimulator(['sh', 'wait.sh', '{rate}', '{u}'], timeout=60)\n"
        "model = omc_mpi.Model(program, {'rate': omc_mpi.priors.Gamma(1)}, [10.0], 2)"
    )
    (tmp_path / "scratch").mkdir()
    options = "--model", "wait.py", "--particles", 64, "--epsilon", 0.01, "--starts", 1
    finished = omc("run", *options, cwd=tmp_path, ranks=2, env=os.environ | {"TMPDIR": str(tmp_path / "scratch")})
    assert finished.returncode == 0, finished.stderr
    posterior = load(tmp_path / "wait.nc")
    assert_agrees(posterior, RATE_POSTERIOR, least_ess=35)
    assert posterior.mean() == pytest.approx(run(rate_model(), 64).mean(), rel=0.01)
    assert posterior.failures == 0
    assert not list((tmp_path / "scratch").glob("omc-mpi-*")) and not (tmp_path / "out.txt").exists()


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
@pytest.mark.long
def test_the_example_in_c(tmp_path):
    shutil.copytree(ROOT / "examples" / "external", tmp_path, dirs_exist_ok=True)
    subprocess.run(["cc", "-O2", "-o", "decay", "decay.c", "-lm"], cwd=tmp_path, check=True)
    posterior = run(str(tmp_path / "decay.py"), 150, starts=1)
    assert_agrees(posterior, Reference([stats.gamma(12, scale=1 / 26).cdf]))


def program_statistics(printed, observed, to_file=True, **keywords):
    program = (
        shell('printf "$1" > "$3"', printed, "{a}", "{output}") if to_file else shell('printf "$1"', printed, "{a}")
    )
    return Model(program, {"a": Normal()}, observed, **keywords)._statistics(np.zeros(1), np.random.default_rng(0))


@pytest.mark.parametrize(
    ("printed", "observed", "to_file"),
    [
        (r"tick,size\n1,4\n2,5\n3,9\n4,18\n", {"size": np.ones(4)}, True),
        (r"tick,size\n1,4\n2,5\n3,9\n4,18\n", np.ones(4), True),
        (r"b a\n9 0.4D+01\n18 5\n", {"a": [1, 1], "b": [1, 1]}, False),
        (r"# b a\n9 4\n18 5\n", {"a": [1, 1], "b": [1, 1]}, False),
        (r"# a\n4 5\n# b\n9 18\n", {"a": [1, 1], "b": [1, 1]}, False),
        ('{"b": [9, 18], "a": [4, 5]}', {"a": [1, 1], "b": [1, 1]}, False),
        (r"b,a\n5,4\n18,9\n", pd.DataFrame({"a": [1, 1], "b": [1, 1]}), False),
        (r"4 5\n9 18\n", np.ones((2, 2)), False),
    ],
)
def test_tables_go_through_the_reader_of_observed_data(printed, observed, to_file):
    assert program_statistics(printed, observed, to_file).tolist() == [4, 5, 9, 18]


def test_a_program_is_not_failed_for_values_that_look_like_a_sum():
    printed = r"size\n10.1\n10.2\n10.4\n10.3\n41\n"
    assert program_statistics(printed, {"size": np.ones(3)}, summarize=lambda data: data["size"].max()) == 41


@pytest.mark.parametrize(
    ("printed", "to_file", "words"),
    [("error 3", False, "'error'.*standard error"), (r"size\n<0.5\n", True, "line 2, column 1: '<0.5'[^{]*$")],
)
def test_a_message_is_no_table(printed, to_file, words):
    with pytest.raises(ProgramFailed, match=words):
        program_statistics(printed, [0], to_file)
