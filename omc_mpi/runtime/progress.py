"""Rank 0's words on standard error: a bar on a terminal or in a notebook, and plain timed lines in a batch log."""

import contextlib
import json
import sys
import time
from collections.abc import Callable, Iterator
from typing import IO, Any

from omc_mpi.inference.stages import Stage

LINE_EVERY = 30.0
NOTEBOOK_BAR = {"ncols": 80, "mininterval": 0.5}
"""A cell has no width to ask for, and each update is a message to the browser. The bar is text and no widget, so it
needs no extension and leaves nothing in the saved notebook."""
MARK = "\x1eomc-mpi bar "

relaying = False
"""Whether another process reads our standard error through `relay`, and draws the bars."""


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
        """Yields a function of the share of the work that rank 0 knows to be done. The other ranks are not asked."""
        label = stage.name.partition("-")[0]
        if self._quiet or not (relaying or can_draw()):

            def line(share: float) -> None:
                if time.monotonic() - self._spoke >= LINE_EVERY:
                    self.info(f"{label}: about {done + int(share * todo)} of {stage.size} done.")

            yield line
        elif relaying:
            try:
                yield lambda share: _write(f"{MARK}{json.dumps([label, done + int(share * todo), stage.size])}\n")
            finally:
                _write(f"{MARK}null\n")
        else:
            with _bar(label, done, stage.size) as bar:
                yield lambda share: bar.update(done + int(share * todo) - bar.n)

    def always(self, text: str) -> None:
        self._spoke = time.monotonic()
        minutes, seconds = divmod(int(self._spoke - self._began), 60)
        _write(f"[{minutes // 60:02}:{minutes % 60:02}:{seconds:02}] {text}\n")


def can_draw() -> bool:
    return _in_notebook() or sys.stderr.isatty()


def relay(source: IO[str], sink: IO[str]) -> None:
    """Pass on what a `relaying` process writes, and draw its bars."""
    bar = None
    with source:
        for line in source:
            text, marked, message = line.partition(MARK)
            _write(text, sink)
            try:
                state = json.loads(message) if marked else ()
            except ValueError:  # Another rank wrote into the middle of it.
                continue
            if state:
                bar = _bar(*state) if bar is None else bar
                bar.update(state[1] - bar.n)
            elif state is None and bar is not None:
                bar = bar.close()
    if bar is not None:
        bar.close()


def _in_notebook() -> bool:
    return type(sys.stderr).__module__.startswith(("ipykernel", "google.colab"))


def _bar(label: str, done: int, total: int) -> Any:
    from tqdm import tqdm

    style = NOTEBOOK_BAR if _in_notebook() else {}
    return tqdm(desc=label, total=total, initial=done, leave=False, unit="", miniters=0, **style)


def _write(text: str, stream: IO[str] | None = None) -> None:
    stream = stream or sys.stderr
    with contextlib.suppress(OSError, ValueError):  # A log that cannot be written must not end the run.
        stream.write(text)
        stream.flush()
