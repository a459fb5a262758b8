"""The manual's code runs, its links resolve, and it lists every option."""

import doctest
import pydoc
import re
from pathlib import Path

import matplotlib
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory

import pyomo_fractional
from pyomo_fractional import plot
from pyomo_fractional.solver.options import declared_config

ROOT = Path(__file__).parents[1]
PAGES = {
    path: path.read_text(encoding="utf-8") for path in [*ROOT.glob("*.md"), *sorted(ROOT.glob("docs/*.md"))]
}
CODE = {
    path: blocks for path, text in PAGES.items() if (blocks := re.findall(r"```python\n(.*?)```", text, re.S))
}


@pytest.mark.parametrize("page", CODE, ids=lambda path: path.name)
def test_code_blocks(page, tmp_path, monkeypatch, registries, capsys, caplog):
    caplog.set_level("NOTSET", "pyomo_fractional")  # so that the level is put back afterwards
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    names = {"__name__": "__main__"}
    exec(compile("".join(CODE[page]), page.name, "exec"), names)
    assert str(names["results"].solver.termination_condition) == "optimal"
    if page.name == "tutorial.md":
        shown = "".join(re.findall(r"```text\n(.*?)```", PAGES[page], re.S))
        printed = wording(capsys.readouterr().out)
        assert wording(shown) <= printed


def wording(text):
    """The lines without their figures, which vary with the machine."""
    return {" ".join(re.sub(r"[-\d.]+(e-\d+)?", " ", line).split()) for line in text.splitlines()}


def test_every_example_is_listed():
    listed = re.findall(r"^\| `(\w+\.py)`", PAGES[ROOT / "docs" / "examples.md"], re.M)
    assert sorted(listed) == sorted(path.name for path in ROOT.glob("examples/*.py"))


def test_every_public_name_is_on_the_api_page():
    listed = re.findall(r"^::: [\w.]+\.(\w+)$", PAGES[ROOT / "docs" / "api.md"], re.M)
    assert {*listed, "__version__"} == {*pyomo_fractional.__all__, *plot.__all__}


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = page.parent / target if target else page
        assert path.exists()
        assert not anchor or f"# {anchor}\n".replace("-", " ") in PAGES[path].lower()


def test_every_option_is_documented():
    ours = set(declared_config()) - set(SolverConfig())
    assert ours <= set(re.findall(r"^\| `(\w+)` \|", PAGES[ROOT / "docs" / "options.md"], re.M))


@pytest.mark.parametrize("factory", [pyo.SolverFactory, SolverFactory])
def test_help_describes_our_solve(factory):
    text = pydoc.render_doc(factory("regioncheck").solve)
    assert all(f"{name}: " in text for name in set(declared_config()) - set(SolverConfig()))
    assert "OptionError" in text


def test_package_docstring():
    outcome = doctest.testmod(pyomo_fractional)
    assert outcome.attempted > 0 == outcome.failed
