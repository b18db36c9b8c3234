"""Every finding is worded in the catalogue, and nowhere else."""

import ast
import re
import string

from benchmarks.support.launching import ROOT
from omc_mpi.results import findings

KINDS = {name: kind for name, kind in vars(findings).items() if isinstance(kind, findings.Kind)}
SOURCES = {path: path.read_text() for path in (ROOT / "omc_mpi").rglob("*.py") if "findings" not in path.parts}


def fields(kind):
    return {field for _, field, _, _ in string.Formatter().parse(kind.cause + kind.cure) if field}


def test_every_kind_is_used_and_direct_calls_give_all_its_facts():
    used = set()
    for path, text in SOURCES.items():
        used.update(re.findall(r"findings\.([A-Z_]+)\b", text))
        for call in ast.walk(ast.parse(text)):
            if isinstance(call, ast.Call) and None not in (given := {keyword.arg for keyword in call.keywords}):
                for name in re.findall(r"^findings\.([A-Z_]+)|else findings\.([A-Z_]+)$", ast.unparse(call.func)):
                    assert fields(KINDS["".join(name)]) <= given, (path, name)
    assert used == set(KINDS)


def test_the_maths_names_no_option():
    for path, text in SOURCES.items():
        if {"methods", "inference"} & set(path.relative_to(ROOT).parts):
            assert not re.search(r'(?<!`)--[a-z]|(Input|Run)Error\(\s*f?"', text), path


def test_counts_lists_and_tallies_are_worded():
    kind = findings.Kind("{n:#root} at {where:g}: {endings}.", "Mend {name}.")
    facts = {"where": [0.5, 2.0], "endings": {"stalled": 2, "failed": 1}, "name": "{x}"}
    assert str(kind(n=1, **facts)) == "1 root at 0.5, 2: 2 stalled, 1 failed. Mend {x}."
    assert str(kind(n=2, **facts)).startswith("2 roots")
