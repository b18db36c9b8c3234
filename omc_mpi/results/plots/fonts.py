"""Finding installed fonts for the letters that matplotlib's own lack, as in Chinese names."""

import contextlib
import sys
from collections.abc import Iterator
from functools import cache
from typing import Any

from matplotlib import font_manager, ft2font, text

PLACEHOLDERS = ("last resort", "lastresort", "blank")  # Such fonts have a box, or nothing, for every letter.
MOST_QUOTED = 12
GLYPH_WARNINGS = "Glyph .* missing from|Matplotlib currently does not support"


def supply(figure: Any) -> None:
    """Give each text the fonts that it needs. If there are none, say so once."""
    labels = [label for label in figure.findobj(text.Text) if not label.get_text().isascii()]
    letters = {letter for label in labels for letter in label.get_text() if letter.isprintable()}
    families = _families_for(_lacking(frozenset(letters), font_manager.findfont(font_manager.FontProperties())))
    for label in labels:
        label.set_fontfamily(list(dict.fromkeys([*label.get_fontfamily(), *families])))


@cache
def _families_for(letters: frozenset[str]) -> list[str]:
    families = []
    for font in _installed() if letters else ():
        left = _lacking(letters, font.fname)
        if left != letters and not any(word in font.name.lower() for word in PLACEHOLDERS):
            families.append(font.name)
            letters = left
        if not letters:
            break
    if letters:
        print(
            f"Note: no installed font has {''.join(sorted(letters)[:MOST_QUOTED])}, so the picture shows boxes in "
            "their place. Install one that does, such as Noto Sans CJK (fonts-noto-cjk), and plot again.",
            file=sys.stderr,
        )
    return families


def _installed() -> Iterator[Any]:
    """Plain ones first. Then any that were installed after matplotlib made its list, which it never renews."""
    manager = font_manager.fontManager
    known = list(manager.ttflist)
    yield from sorted(known, key=lambda font: (font.style != "normal", font.weight != 400, "Sans" not in font.name))
    for path in sorted(set(font_manager.findSystemFonts()) - {font.fname for font in known}):
        with contextlib.suppress(OSError, RuntimeError):
            manager.addfont(path)
    yield from manager.ttflist[len(known) :]


def _lacking(letters: frozenset[str], path: str) -> frozenset[str]:
    try:
        font = ft2font.FT2Font(path)
    except (OSError, RuntimeError):  # It has been removed since, or is damaged.
        return letters
    return frozenset(letter for letter in letters if not font.get_char_index(ord(letter)))
