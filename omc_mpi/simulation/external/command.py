"""The command of an external program: where its files are, and what its placeholders stand for."""

import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

from omc_mpi.errors import InputError

RESERVED = ("seed", "u", "output")
SCRIPT_SUFFIXES = (".py", ".r", ".jl", ".sh", ".bash", ".pl", ".rb", ".js", ".lua", ".m", ".awk", ".jar", ".tcl")


class Command:
    """Relative paths are looked up once, in the first of `homes` that has them, since calls run elsewhere."""

    def __init__(self, command: Any, homes: Sequence[Path]) -> None:
        if isinstance(command, str | bytes) or not isinstance(command, Sequence) or not command:
            raise InputError(
                'The command must be a list of arguments, such as ["./sim", "--rate", "{rate}"], '
                f"not {command!r}. No shell is run to split it."
            )
        for argument in command:
            if not isinstance(argument, str | os.PathLike | int | float) or "\0" in str(argument):
                raise InputError(f"Each argument of the command must be text, a path or a number, not {argument!r}.")
        self._homes = list(dict.fromkeys(homes))
        self.inputs: list[Path] = []
        """Files to copy to the scratch folder."""
        program, *rest = (str(os.fspath(part) if isinstance(part, os.PathLike) else part) for part in command)
        self.program = self._find_program(program)
        self._arguments = [self._anchor(argument) for argument in rest]

    def placeholders(self, names: Collection[str], needed: Collection[str]) -> set[str]:
        """Those that the command uses. Refuses a command that does not fit these parameters."""
        for name in set(names) & set(RESERVED):
            raise InputError(f"{{{name}}} has a meaning of its own in a command. Give the parameter another name.")
        matches = [match for argument in self._arguments for match in _pattern(names).finditer(argument)]
        for unknown in filter(None, (match["unknown"] for match in matches)):
            known = ", ".join(f"{{{name}}}" for name in (*names, *RESERVED))
            raise InputError(f"The command's {unknown} is none of {known}. To pass it as it is, write {{{unknown}}}.")
        used = {match["name"] for match in matches if match["name"]}
        for name in (name for name in needed if name not in used):
            raise InputError(f"The command never passes the parameter {name!r}. Add {{{name}}} to its arguments.")
        return used

    def filled(self, values: Mapping[str, str]) -> list[str]:
        def fill(match: re.Match[str]) -> str:
            return values[match["name"]] if match["name"] else match["escaped"]

        pattern = _pattern([name for name in values if name not in RESERVED])
        return [self.program, *(pattern.sub(fill, argument) for argument in self._arguments)]

    def _find_program(self, program: str) -> str:
        found = (None if os.sep in program else shutil.which(program)) or self._find(os.path.expanduser(program))
        if found is None:
            places = ["the PATH"] * (os.sep not in program) + [str(home) for home in self._homes]
            where = "" if os.path.isabs(program) else f" in {' or '.join(places)}"
            raise InputError(f"There is no program {program!r}{where}. Build it, or give its full path.")
        if os.path.isdir(found) or not os.access(found, os.X_OK):
            raise InputError(f"{found} cannot be run. Use chmod +x, or put its interpreter first in the command.")
        return str(Path(found).absolute())

    def _anchor(self, argument: str) -> str:
        """A path or a script becomes absolute. A bare file name is copied, since the program may write to it."""
        option, equals, name = argument.rpartition("=")
        found = self._find(name) if name and not os.path.isabs(name) else None
        if found is None:
            return argument
        if os.sep in name or (found.is_file() and found.suffix.lower() in SCRIPT_SUFFIXES):
            return f"{option}{equals}{found}"
        if found.is_file():
            self.inputs.append(found)
        return argument

    def _find(self, name: str) -> Path | None:
        return next((home / name for home in self._homes if os.path.exists(home / name)), None)


def _pattern(names: Collection[str]) -> re.Pattern[str]:
    """Names may hold any character, braces too. Other braces, as in JSON or `${HOME}`, are left alone."""
    known = "|".join(map(re.escape, sorted((*names, *RESERVED), key=len, reverse=True)))
    word = r"\{[^\W\d]\w*\}"
    return re.compile(rf"\{{(?P<name>{known})\}}|\{{(?P<escaped>{word})\}}|(?<!\$)(?P<unknown>{word})")
