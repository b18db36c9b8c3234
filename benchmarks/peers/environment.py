"""The peers' own venvs. ELFI pins an old matplotlib and `particles` an old NumPy, so they cannot share ours."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

ROOT = Path(__file__).parents[2]


def run_peers(module: str, *arguments: object, suffix: str = "") -> Any:
    """What a module of this folder writes, as JSON, to the file that is its first argument.

    `suffix` ends the names of the venv and of its requirements.
    """
    one_thread = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "results.json"
        command = [_python(suffix), "-W", "ignore", "-m", f"benchmarks.peers.{module}", output, *map(str, arguments)]
        subprocess.run(command, check=True, cwd=ROOT, env=os.environ | one_thread, stdout=subprocess.DEVNULL)
        return json.loads(output.read_text())


def _python(suffix: str) -> Path:
    venv = ROOT / f".venv-peers{suffix}"
    python = venv / "bin" / "python"
    requirements = Path(__file__).with_name(f"requirements{suffix}.txt")
    installed = venv / "installed"
    if not installed.exists() or installed.read_text() != requirements.read_text():
        subprocess.run([sys.executable, "-m", "venv", venv], check=True)
        subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", requirements], check=True, stdout=sys.stderr)
        installed.write_text(requirements.read_text())
    return python
