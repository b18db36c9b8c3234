"""Sphinx's settings. The site needs no network, to be built or to be read."""

import sys
from pathlib import Path

sys.path[:0] = [str(Path(__file__).parent), str(Path(__file__).parents[1])]

from omc_mpi import __version__  # noqa: E402

project = "omc-mpi"
release = __version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "hooks"]

myst_heading_anchors = 3
smartquotes_action = "D"  # Dashes only: quotation marks in docstrings are Python's.

default_role = "literal"
add_module_names = False
autodoc_member_order = "groupwise"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"omc-mpi {release}"
html_static_path = ["style"]
html_css_files = ["tables.css"]
html_show_search_summary = False  # A page that was opened as a file may not fetch the others.
html_copy_source = False
html_show_copyright = False
html_use_index = False
html_domain_indices = False
