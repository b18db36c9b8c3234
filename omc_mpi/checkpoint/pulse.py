"""Touches the lock file for as long as its owner lives, which is until its standard input closes.

It is a process of its own, because a simulator that holds the GIL would starve a thread. It runs as a script, with
the standard library alone: `pulse.py PATH SECONDS`.
"""

import contextlib
import os
import select
import signal
import sys


def beat(path: str, seconds: float, lifeline: int) -> None:
    while not select.select([lifeline], [], [], seconds)[0]:
        with contextlib.suppress(OSError):
            os.utime(path)


if __name__ == "__main__":
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # A scheduler sends these to every process of a job.
    if os.fork() == 0:  # As a child of the rank, it would pass for one of the simulator's.
        beat(sys.argv[1], float(sys.argv[2]), sys.stdin.fileno())
