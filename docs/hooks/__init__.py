"""A Sphinx extension that fills in what the manual takes from the code."""

from typing import Any

from . import commands, findings, menu

GENERATED = {"<!-- generated: commands -->": commands.markdown, "<!-- generated: findings -->": findings.markdown}


def fill_in(app: Any, page: str, source: list[str]) -> None:
    for marker, generate in GENERATED.items():
        if marker in source[0]:
            source[0] = source[0].replace(marker, generate())
    if page == app.config.root_doc:
        source[0] += menu.markdown(source[0])


def setup(app: Any) -> None:
    app.connect("source-read", fill_in)
