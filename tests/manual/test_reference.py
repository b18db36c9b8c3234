"""The reference leaves out no public name, keyword, option, warning or data file."""

import ast
import dataclasses
import inspect
import re
from itertools import pairwise

import pytest

import omc_mpi
from benchmarks.support.launching import ROOT
from docs import hooks
from omc_mpi.optimizers.custom import Search
from omc_mpi.results import findings
from omc_mpi.results.simulations import SimulationTable
from omc_mpi.results.status import Status
from omc_mpi.validation.calibration import Calibration
from omc_mpi.validation.comparison import Comparison

EXPORTED = {name: getattr(omc_mpi, name) for name in omc_mpi.__all__ if callable(getattr(omc_mpi, name))}
PRIORS = [getattr(omc_mpi.priors, name) for name in omc_mpi.priors.__all__]
HANDED_TO_USERS = [omc_mpi.Posterior, Calibration, Comparison, Search, SimulationTable]


def page(name):
    return (ROOT / "docs" / "reference" / f"{name}.md").read_text(encoding="utf-8")


def unexplained_keywords(function):
    names = inspect.signature(function).parameters.keys() - {"self"}
    return {name for name in names if not re.search(rf"^ *{name}: |`{name}`", function.__doc__ or "", re.MULTILINE)}


def explained_fields(owner):
    """Those that a string follows, as Sphinx reads them."""
    bodies = [ast.parse(inspect.getsource(base)).body[0].body for base in owner.__mro__[:-1]]
    pairs = [pair for body in bodies for pair in pairwise(body)]
    return {a.target.id for a, b in pairs if isinstance(a, ast.AnnAssign) and isinstance(b, ast.Expr)}


@pytest.mark.parametrize("public", [*EXPORTED.values(), *PRIORS], ids=lambda public: public.__name__)
def test_every_public_name_and_keyword_is_explained(public):
    assert public.__doc__ and not public.__doc__.startswith(f"{public.__name__}(")  # As a dataclass makes one up.
    assert public in PRIORS or f":: omc_mpi.{public.__name__}" in page("python")
    if public not in (omc_mpi.Posterior, omc_mpi.InputError, omc_mpi.RunError):
        assert not unexplained_keywords(public)


@pytest.mark.parametrize("owner", HANDED_TO_USERS, ids=lambda owner: owner.__name__)
def test_every_member_of_a_result_is_explained(owner):
    assert f".{owner.__name__}()" in page("python")
    fields = {field.name for field in dataclasses.fields(owner)} if dataclasses.is_dataclass(owner) else set()
    assert fields <= explained_fields(owner)
    for name, member in inspect.getmembers(owner):
        if not name.startswith("_") and name not in fields:
            assert member.__doc__, name
            assert not (inspect.isfunction(member) and unexplained_keywords(member)), name


def test_every_option_is_explained():
    generated = hooks.commands.markdown()
    for name, parser in hooks.commands.parsers().items():
        assert f"## omc-mpi {name}\n" in generated and parser.description
        for option in parser._actions[1:]:
            assert option.help and not option.help.startswith("("), (name, option.dest)
            assert all(f"| `{spelling}" in generated for spelling in option.option_strings)


def test_every_warning_has_an_entry():
    warnings = [kind for kind in vars(findings).values() if isinstance(kind, findings.Kind) and kind.cure]
    assert hooks.findings.markdown().count("\n### ") == len(warnings)


def test_a_warning_is_shown_with_the_names_of_its_facts():
    shown = hooks.findings._wording("Only {found:#root} at {u_index:g}: pass {{seed}}, u_dim or --max-simulations.")
    assert shown == r"Only ‹found› roots at ‹u index›: pass {seed}, u\_dim or `--max-simulations`."


def test_every_status_is_listed():
    for status in set(Status) - {Status.SEARCHING}:
        assert f"| `{status.name.lower()}` | {status.value} |" in page("files")


def test_every_data_file_has_its_source():
    for file in [*(ROOT / "examples").rglob("*.csv"), *(ROOT / "omc_mpi").rglob("*.csv")]:
        assert f"`{file.name}`" in page("examples")


def test_the_pages_that_the_readme_and_the_code_name_exist():
    files = [ROOT / "README.md", *(ROOT / "jobs").iterdir()]
    files += [file for folder in ("omc_mpi", "examples", "benchmarks") for file in (ROOT / folder).rglob("*.py")]
    for file in files:
        for path, anchor in re.findall(r"\b(docs/[\w/-]+\.\w+)(?:#([\w-]+))?", file.read_text(encoding="utf-8")):
            assert (ROOT / path).exists(), (file, path)
            assert not anchor or f"# {anchor.replace('-', ' ')}\n" in (ROOT / path).read_text("utf-8").lower()
