"""One array of more than 2 GiB, which MPI's own counts cannot hold, to rank 0 and back. It needs 5 GiB of memory.

It starts two ranks itself, or runs under the launcher that it is given.
"""

import subprocess
import sys
import time
import zlib

import numpy as np

from benchmarks.support.launching import launcher
from omc_mpi.runtime.process.communicator import connect
from omc_mpi.runtime.process.launcher import claimed_size

BYTES = 2**31 + 2**27


def exchange() -> None:
    ranks = connect()
    with ranks.ending_all_on_error():
        if ranks.leads:
            _, checksum = ranks.collect(None, [1])
            began = time.monotonic()
            _, fields = ranks.collect(None, [1])
            print(f"Gathered {fields['theta'].nbytes / 2**30:.2f} GiB in {time.monotonic() - began:.1f} s.")
            ranks.announce(fields)
        else:
            fields = {"theta": np.arange(BYTES // 8, dtype=float)}
            ranks.report(checksum := zlib.crc32(fields["theta"].data))
            ranks.report(fields)
            del fields
            fields = ranks.receive()
        if zlib.crc32(fields["theta"].data) != checksum:
            raise RuntimeError("The array was altered on its way.")
        print(f"Rank {ranks.rank} has it whole.")


if __name__ == "__main__":
    if claimed_size()[1] > 1:
        exchange()
    else:
        sys.exit(subprocess.call([*launcher(2), sys.executable, "-m", "benchmarks.runtime.large_gather"]))
