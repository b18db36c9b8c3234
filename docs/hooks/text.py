"""Text that was written for a terminal, as Markdown."""

import re

from omc_mpi.methods import METHODS

CODE = re.compile(rf"(`[^`]+`|--method (?:{'|'.join(METHODS)})\b|--[a-z][a-z-]*)")


def from_terminal(text: str) -> str:
    """Options become code, and nothing else is taken for markup."""
    pieces = CODE.split(re.sub(r"\s+", " ", text))
    pieces[::2] = [re.sub(r"([\\*_<\[\]|])", r"\\\1", plain) for plain in pieces[::2]]
    pieces[1::2] = [f"`{code.strip('`')}`" for code in pieces[1::2]]
    return "".join(pieces)
