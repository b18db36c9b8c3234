"""Write the sample checkpoint of the current format: `python tests/samples/make_checkpoint.py`.

It is a run that SIGUSR1 stopped in its second round. Keep the samples of released formats, so that they stay readable.
"""

import contextlib
import itertools
import math
import shutil
import signal
from pathlib import Path

import omc_mpi
from omc_mpi.checkpoint.archive import FORMAT_VERSION

OPTIONS = {"particles": 40, "epsilon": [0.5, 0.001], "starts": 1, "sequence": "random", "budget": 10_000}


def model(stop_at=None):
    calls = itertools.count(1)

    def simulate(theta, u):
        if next(calls) == stop_at:
            signal.raise_signal(signal.SIGUSR1)
        return [math.sinh(theta[0]) + u[0]]

    return omc_mpi.Model(simulate, {"x": omc_mpi.priors.Normal(0, 1)}, [2.0], u_dim=1)


if __name__ == "__main__":
    folder = Path(__file__).with_name(f"checkpoint-{FORMAT_VERSION}")
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()
    whole = omc_mpi.sample(model(), **OPTIONS)
    with contextlib.suppress(SystemExit):
        omc_mpi.sample(model(whole.simulations - 10), **OPTIONS, output=folder / "stopped.nc")
