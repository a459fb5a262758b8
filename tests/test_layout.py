"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import pyomo_fractional

PACKAGE = Path(pyomo_fractional.__file__).parent
WITH_PYOMO = ["plot", "solver", "transformation", "scip", "rewrites", "checking", "reading", "graph"]
WITH_PYOMO += ["modeling"]
WITHOUT_PYOMO = ["pipeline", "proofs/record", "shapes", "presolve", "local", "tree", "proofs/check"]
FOLDERS = WITH_PYOMO + WITHOUT_PYOMO + ["convex", "backends", "core"]
OUTSIDE_SOLVERS = {"highspy", "daqp", "clarabel", "gurobipy", "pyscipopt"}
# The checker must not share the search's faults, and reading must solve nothing.
ONLY = {
    "proofs/check": ["core.arrays", "core.errors", "core.feasible_set", "core.problem", "core.quadratic"],
    "reading": [
        "graph",
        "modeling",
        "core",
        "convex.cones",
        "convex.propagation",
        "presolve.bounds",
        "presolve.scaling",
    ],
    "graph": ["modeling", "core"],
}
TOPS = (PACKAGE / "__init__.py", PACKAGE / "proofs" / "__init__.py")
MODULES = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path not in TOPS]


def folder_of(parts):
    return "/".join(parts[:2]) if parts[0] == "proofs" else Path(parts[0]).stem


def imports(module, source):
    """Each imported name as its dotted parts, with those of this package made absolute."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = [PACKAGE.name, *module.parts[: -node.level]] if node.level else []
            base += node.module.split(".") if node.module else []
            yield from ([*base, alias.name] for alias in node.names)


def breaches(module, source):
    folder = folder_of(module.parts)
    for name in imports(module, source):
        if name[0] == PACKAGE.name:
            is_allowed = len(name) > 1 and folder_of(name[1:]) in FOLDERS[FOLDERS.index(folder) :]
            if is_allowed and folder in ONLY and folder_of(name[1:]) != folder:
                is_allowed = any(f"{'.'.join(name[1:])}.".startswith(f"{each}.") for each in ONLY[folder])
        elif name[0] == "pyomo":
            is_allowed = folder in WITH_PYOMO
        else:
            is_allowed = name[0] not in OUTSIDE_SOLVERS or folder == "backends"
        if not is_allowed:
            yield ".".join(name)


def read(module):
    return (PACKAGE / module).read_text(encoding="utf-8")


def test_every_folder_has_its_place():
    assert {folder_of(module.parts) for module in MODULES} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    own = [module for module in MODULES if folder_of(module.parts) == folder]
    assert not [(module, name) for module in own for name in breaches(module, read(module))]


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("presolve/dust.py", "from ..pipeline.steps import solve"),
        ("presolve/dust.py", "from .. import pipeline"),
        ("tree/frontier.py", "from ..local import ascent"),
        ("reading/model.py", "from ..convex.program import ConvexProgram"),
        ("core/run.py", "import pyomo_fractional.convex.program"),
        ("pipeline/steps.py", "from pyomo.core import value"),
        ("convex/program.py", "import highspy"),
        ("proofs/check/cells.py", "from ...convex.duality import DualBound"),
        ("proofs/check/cells.py", "from ...core.search import Search"),
    ],
)
def test_an_import_that_points_up_is_caught(module, line):
    assert list(breaches(Path(module), line))
