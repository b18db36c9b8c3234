"""Put the last rounds and two pictures of a finished `omc-mpi reproduce` into docs/benchmarks.md.

python -m benchmarks.paper_page [FOLDER]
"""

import argparse
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).parents[1] / "docs"
BEGIN, END = "<!-- table: python -m benchmarks.paper_page -->\n", "<!-- end of table -->\n"
COLOURS = 48
"""Enough for these figures, at a third of the size."""


def last_rounds(text: str) -> str:
    rows = [[cell.strip() for cell in line.split("|")[1:-1]] for line in text.splitlines() if line.startswith("|")]
    last = {problem: epsilon for problem, epsilon, *_ in rows}
    return "".join(f"| {' | '.join(row)} |\n" for row in rows if row[1] == last[row[0]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, default=Path("reproduction"))
    folder = parser.parse_args().folder
    page = DOCS / "benchmarks.md"
    before, rest = page.read_text(encoding="utf-8").split(BEGIN)
    table = last_rounds((folder / "table.md").read_text(encoding="utf-8"))
    page.write_text(before + BEGIN + table + END + rest.split(END)[1], encoding="utf-8")
    for picture in (folder / "posteriors.png", folder / "simulations.png"):
        with Image.open(picture) as image:
            small = image.convert("RGB").quantize(COLOURS, Image.Quantize.FASTOCTREE)
        small.save(DOCS / "images" / f"paper-{picture.name}", optimize=True)


if __name__ == "__main__":
    main()
