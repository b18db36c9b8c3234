"""The checkpoint folder beside the output. docs/checkpoints.md describes it."""

import secrets
from collections.abc import Callable
from pathlib import Path

from omc_mpi.checkpoint import archive
from omc_mpi.checkpoint.parts import Part, Tally
from omc_mpi.files import ASIDE_SUFFIX
from omc_mpi.numerics.arrays import Plan

RECORD_SUFFIXES = (".record", ".copy")
OUR_SUFFIXES = (*RECORD_SUFFIXES, ".part", ".call", ".crash", ".damaged", ASIDE_SUFFIX)


def folder_of(output: Path) -> Path:
    return output.with_name(f"{output.name}.checkpoint")


class Checkpoint:
    """Rank 0 keeps the records and reads everything; each rank writes its own parts. With no folder, nothing is."""

    def __init__(self, folder: Path | None, warn: Callable[[str], None], read_only: bool = False) -> None:
        self.folder = folder
        self._warn, self._read_only = warn, read_only

    def save(self, name: str, content: Plan) -> None:
        """Twice, because a lost record could cost all the parts that were made under it."""
        for path in self._record_paths(name):
            archive.write(path, content)

    def load(self, name: str) -> Plan | None:
        paths = self._record_paths(name)
        for path in paths:
            content = self._read(path, "its copy is used" if path == paths[0] else "it is worked out again")
            if content is not None:
                if path != paths[0] and not self._read_only:
                    archive.write(paths[0], content)
                return content
        return None

    def part_stem(self, stage: str) -> Path | None:
        """A new start for the names of the parts that the ranks are about to write."""
        return self.folder and self.folder / f"{stage}--{secrets.token_hex(4)}"

    def tally(self, entry: Plan) -> Tally:
        """The saved work of the stage with this `name` and `size` that was done under the plan with this `digest`."""
        tally = Tally(entry["size"])
        for path in self.files(".part"):
            if path.name.rpartition("--")[0] == entry["name"]:
                content = self._read(path, "its particles are done again")
                if content is not None and content["plan"] == entry["digest"]:
                    tally.add(Part.unpacked(content))
        return tally

    def files(self, *suffixes: str) -> list[Path]:
        if not self.folder or not self.folder.is_dir():
            return []
        return sorted(path for path in self.folder.iterdir() if path.name.endswith(suffixes))

    def clear(self) -> None:
        """Remove our own files, and leave anything else that the user keeps there."""
        for path in self.files(*OUR_SUFFIXES):
            path.unlink()

    def _record_paths(self, name: str) -> list[Path]:
        return [self.folder / (name + suffix) for suffix in RECORD_SUFFIXES] if self.folder else []

    def _read(self, path: Path, consequence: str) -> Plan | None:
        try:
            return archive.read(path)
        except FileNotFoundError:
            return None
        except archive.Damaged as error:
            self._warn(f"The checkpoint file {path} is damaged ({error}); {consequence}.")
            if not self._read_only:
                path.replace(f"{path}.damaged")
            return None


def save_part(stem: Path, digest: str, part: Part) -> None:
    archive.write(Path(f"{stem}.part"), part.packed() | {"plan": digest})
