"""The rules of docs/architecture.md."""

import ast
from pathlib import Path

import pytest

import pyomo_fractional

PACKAGE = Path(pyomo_fractional.__file__).parent
WITH_PYOMO = ["plot", "solver", "transformation", "rewrites", "reading", "modeling"]
WITHOUT_PYOMO = ["pipeline", "reductions", "methods", "provers", "proof_files", "convex", "backends", "core"]
FOLDERS = WITH_PYOMO + WITHOUT_PYOMO
OUTSIDE_SOLVERS = {"highspy", "daqp", "clarabel", "gurobipy", "pyscipopt"}
TRUSTED_BY_THE_CHECKER = {"arrays", "errors", "feasible_set", "problem", "quadratic"}
MODULES = [path.relative_to(PACKAGE) for path in PACKAGE.rglob("*.py") if path != PACKAGE / "__init__.py"]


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
    folder = Path(module.parts[0]).stem
    for name in imports(module, source):
        if name[0] == PACKAGE.name:
            is_allowed = len(name) > 1 and name[1] in FOLDERS[FOLDERS.index(folder) :]
            if folder == "proof_files" and is_allowed and name[1] != folder:
                is_allowed = name[1] == "core" and name[2] in TRUSTED_BY_THE_CHECKER
        elif name[0] == "pyomo":
            is_allowed = folder in WITH_PYOMO
        else:
            is_allowed = name[0] not in OUTSIDE_SOLVERS or folder == "backends"
        if not is_allowed:
            yield ".".join(name)


def read(module):
    return (PACKAGE / module).read_text(encoding="utf-8")


def test_every_folder_has_its_place():
    assert {Path(module.parts[0]).stem for module in MODULES} == set(FOLDERS)


@pytest.mark.parametrize("folder", FOLDERS)
def test_imports_point_down(folder):
    own = [module for module in MODULES if Path(module.parts[0]).stem == folder]
    assert not [(module, name) for module in own for name in breaches(module, read(module))]


@pytest.mark.parametrize(
    ("module", "line"),
    [
        ("reductions/sharpe.py", "from ..pipeline.steps import solve"),
        ("reductions/sharpe.py", "from .. import pipeline"),
        ("provers/branch/boxes.py", "from ...methods import ascent"),
        ("core/run.py", "import pyomo_fractional.convex.program"),
        ("pipeline/steps.py", "from pyomo.core import value"),
        ("convex/program.py", "import highspy"),
        ("proof_files/check.py", "from ..convex.duality import DualBound"),
        ("proof_files/check.py", "from ..core.search import Search"),
    ],
)
def test_an_import_that_points_up_is_caught(module, line):
    assert list(breaches(Path(module), line))


def numbers_in(node):
    """Those that could be tolerances: small counts and halves speak for themselves."""
    leaves = (
        leaf for leaf in ast.walk(node) if isinstance(leaf, ast.Constant) and type(leaf.value) in (int, float)
    )
    return [leaf for leaf in leaves if leaf.value not in (0, 0.5, 1, 2, 3, 4)]


def test_each_tolerance_has_a_name_and_a_reason():
    bare = []
    for module in set(MODULES) - {Path("plot.py")}:
        lines = read(module).splitlines()
        for node in ast.walk(tree := ast.parse(read(module))):
            if isinstance(node, ast.FunctionDef):
                bare += [f"{module}:{leaf.lineno}" for leaf in numbers_in(node)]
            elif isinstance(node, ast.Assign) and node in tree.body and numbers_in(node):
                has_reason = "#" in lines[node.end_lineno - 1] or lines[node.lineno - 2].startswith("#")
                bare += [f"{module}:{node.lineno}"] * (not has_reason)
    assert not bare
