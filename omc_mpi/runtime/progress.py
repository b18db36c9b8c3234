"""Rank 0's words on standard error: a bar on a terminal, and plain timed lines in a batch log."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator

from omc_mpi.inference.stages import Stage

LINE_EVERY = 30.0


class Log:
    def __init__(self, quiet: bool) -> None:
        self._quiet = quiet
        self._began = self._spoke = time.monotonic()

    def info(self, text: str) -> None:
        if not self._quiet:
            self.always(text)

    def warning(self, text: str) -> None:
        self.always(f"Warning: {text}")

    @contextlib.contextmanager
    def progress(self, stage: Stage, done: int, todo: int) -> Iterator[Callable[[float], None]]:
        """Yields a function of the share of its block that rank 0 has finished. The other ranks are not asked."""
        label = stage.name.partition("-")[0]
        if self._quiet or not sys.stderr.isatty():

            def line(share: float) -> None:
                if time.monotonic() - self._spoke >= LINE_EVERY:
                    self.info(f"{label}: about {done + int(share * todo)} of {stage.size} done.")

            yield line
            return
        from tqdm import tqdm

        with tqdm(desc=label, total=stage.size, initial=done, leave=False, unit="", miniters=0) as bar:
            yield lambda share: bar.update(done + int(share * todo) - bar.n)

    def always(self, text: str) -> None:
        self._spoke = time.monotonic()
        minutes, seconds = divmod(int(self._spoke - self._began), 60)
        with contextlib.suppress(OSError):  # A log that cannot be written must not end the run.
            sys.stderr.write(f"[{minutes // 60:02}:{minutes % 60:02}:{seconds:02}] {text}\n")
            sys.stderr.flush()
