"""Ending a program with all that it started, even if the rank that started it is killed outright.

Run as a script, this waits on a pipe from its rank. Each line names the call under way; when the pipe closes,
the rank is gone, and that call's program and folder are removed. It imports only the standard library.
"""

import contextlib
import json
import os
import shutil
import signal
import sys


def end_family(leader: int) -> None:
    """Kill a session's leader, its process group, and their descendants that have left the group."""
    for process in _family(leader):
        with contextlib.suppress(OSError):
            os.kill(process, signal.SIGKILL)
    end_group(leader)


def end_group(leader: int) -> None:
    with contextlib.suppress(OSError):
        os.killpg(leader, signal.SIGKILL)


def _family(leader: int) -> set[int]:
    """Empty on a system without /proc."""
    parents = {}
    family = set()
    for entry in os.listdir("/proc") if os.path.isdir("/proc") else ():
        with contextlib.suppress(OSError, ValueError), open(f"/proc/{int(entry)}/stat", "rb") as file:
            _state, parent, _group, session = file.read().rpartition(b")")[2].split()[:4]
            parents[int(entry)] = int(parent)
            if int(session) == leader:
                family.add(int(entry))
    while True:
        children = {process for process, parent in parents.items() if parent in family} - family
        if not children:
            break
        family |= children
    return family


def _watch() -> None:
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGUSR1):
        signal.signal(number, signal.SIG_IGN)  # A scheduler sends these to every process of a job.
    leaders = {}
    for line in sys.stdin:
        folder, leader, running = json.loads(line)
        leaders[folder] = leader
        if not running:
            del leaders[folder]
    for folder, leader in leaders.items():
        if leader:
            end_family(leader)
        shutil.rmtree(folder, ignore_errors=True)


if __name__ == "__main__":
    _watch()
