"""The checkpoint folder beside the output. docs/reference/checkpoints.md describes it."""

import os
import secrets
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import TypeVar

from omc_mpi.checkpoint import archive, records
from omc_mpi.checkpoint.archive import Content
from omc_mpi.checkpoint.parts import Part, StageEntry, Tally
from omc_mpi.errors import NewerRelease
from omc_mpi.files import ASIDE_SUFFIX, patiently

RECORD_SUFFIXES = (".record", ".copy")
OUR_SUFFIXES = (*RECORD_SUFFIXES, ".part", ".call", ".crash", ".damaged", ".set-aside", ASIDE_SUFFIX)

Record = TypeVar("Record")


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


class Checkpoint:
    """Rank 0 keeps the records and reads everything; each rank writes its own parts. With no folder, nothing is."""

    def __init__(self, folder: Path | None, warn: Callable[[str], None], read_only: bool = False) -> None:
        self.folder = folder
        self._warn, self._read_only = warn, read_only

    def save(self, name: str, content: Content) -> None:
        """Twice, because a lost record could cost all the parts that were made under it."""
        for path in self._record_paths(name):
            archive.write(path, content)

    def remove(self, name: str) -> None:
        for path in self._record_paths(name):
            path.unlink(missing_ok=True)

    def load(self, name: str) -> Content | None:
        paths = self._record_paths(name)
        for path in paths:
            content = self._read(path, "its copy is used" if path == paths[0] else "it is worked out again")
            if content is not None:
                if path != paths[0] and not self._read_only:
                    archive.write(paths[0], content)
                return content
        return None

    def load_as(self, kind: type[Record], name: str) -> Record | None:
        content = self.load(name)
        try:
            return None if content is None else records.decode(kind, content)
        except records.Mismatch:
            raise NewerRelease(self._record_paths(name)[0], "fields that are unknown here", None) from None

    def part_stem(self, stage: str) -> Path | None:
        """A new start for the names of the parts that the ranks are about to write."""
        return self.folder and self.folder / f"{stage}--{secrets.token_hex(4)}"

    def tally(self, entry: StageEntry) -> Tally:
        tally = Tally(entry.size)
        for content in self._parts(entry.name):
            if content["plan"] == entry.digest:
                tally.add(Part.unpacked(content))
        return tally

    def begun(self, stage: str) -> int:
        """One more than the highest task of which anything is saved."""
        size = 0
        for part in self.parts(stage):
            tasks = [batch["_task"] for batch in part.batches] + [each.task for each in part.journals[0].values()]
            size = max([size, *(int(each.max()) + 1 for each in tasks if len(each))])
        return size

    def parts(self, stage: str) -> Iterator[Part]:
        return map(Part.unpacked, self._parts(stage))

    def files(self, *suffixes: str) -> list[Path]:
        try:
            names = patiently(partial(os.listdir, self.folder), self.folder) if self.folder else []
        except (FileNotFoundError, NotADirectoryError):
            return []
        return [self.folder / name for name in sorted(names) if self.folder and name.endswith(suffixes)]

    def set_aside(self, is_stale: Callable[[str], bool], cause: str = "") -> None:
        """Rename the files of the stages and choices with such names. The `cause` goes last, in case of a kill."""
        for path in sorted(self.files(*RECORD_SUFFIXES, ".part"), key=lambda path: path.stem == cause):
            name, _, kind = path.stem.rpartition("--" if path.suffix == ".part" else ".")
            if (path.suffix == ".part" or kind in ("plan", "wave", "choice")) and is_stale(name):
                path.replace(f"{path}.set-aside")

    def clear(self) -> None:
        """Remove our own files, and leave anything else that the user keeps there."""
        for path in self.files(*OUR_SUFFIXES):
            path.unlink()

    def _parts(self, stage: str) -> Iterator[Content]:
        for path in self.files(".part"):
            if path.name.rpartition("--")[0] == stage and (content := self._read(path, "its particles are done again")):
                yield content

    def _record_paths(self, name: str) -> list[Path]:
        return [self.folder / (name + suffix) for suffix in RECORD_SUFFIXES] if self.folder else []

    def _read(self, path: Path, consequence: str) -> Content | None:
        try:
            return archive.read(path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        except archive.Damaged as error:
            self._warn(f"The checkpoint file {path} is damaged ({error}); {consequence}.")
            if not self._read_only:
                path.replace(f"{path}.damaged")
            return None


def save_part(stem: Path, digest: str, part: Part) -> None:
    archive.write(Path(f"{stem}.part"), part.packed() | {"plan": digest})
