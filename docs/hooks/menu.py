"""The site's menu, from the lists of links on the front page, which also work where there is no Sphinx."""

import re


def markdown(front_page: str) -> str:
    menus = []
    for section in front_page.split("\n## ")[1:]:
        pages = re.findall(r"^- \[.*\]\((.*)\.md\)$", section, re.MULTILINE)
        menus.append("\n".join(["", "```{toctree}", ":hidden:", f":caption: {section.splitlines()[0]}", *pages, "```"]))
    return "\n".join(menus)
