"""Each example runs, and what it finds is checked another way."""

import runpy
import sys
from pathlib import Path

import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import linalg, optimize
from scipy.optimize import linprog

from .support.helpers import condition, point

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(monkeypatch, capsys):
    def run(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        names = runpy.run_path(str(EXAMPLES / f"{name}.py"))
        assert condition(names["results"]) == "optimal"
        return names, capsys.readouterr().out

    return run


def r_squared(returns, predictors):
    design = np.column_stack([np.ones(len(returns)), predictors])
    return 1 - np.linalg.lstsq(design, returns, rcond=None)[1][0] / (len(returns) * np.var(returns))


def test_predictable_portfolio(run, tmp_path):
    names, output = run("predictable_portfolio", tmp_path / "plot.png")
    expected = r_squared(names["returns"].to_numpy() @ point(names["m"].x), names["lagged"])
    assert f"R^2 = {expected:.6f}\noptimal, with a proved gap of 9.5e-07" in output
    assert (tmp_path / "plot.png").stat().st_size > 5000


def test_fund_mandate(run):
    names, output = run("fund_mandate")
    x, returns = point(names["m"].x), names["returns"].to_numpy()
    assert f"with tracking: R^2 = {r_squared(returns @ x, names['lagged']):.4f}, optimal" in output
    assert np.abs(x).sum() <= 1.6 + 1e-7 and np.abs(x - 1 / 30).sum() <= 0.8 + 1e-7
    assert 12**0.5 * np.std(returns @ (x - 1 / 30), ddof=1) == pytest.approx(0.02)


def test_rolling_windows(run):
    names, output = run("rolling_windows")
    assert output.count("optimal") == 12
    returns = names["window"].to_numpy() @ [x.value for x in names["m"].x.values()]
    assert output.endswith(f"{r_squared(returns, names['lagged']):.4f}  optimal\n")


def test_efficiency_of_branches(run):
    names, output = run("efficiency_of_branches")
    used, made = names["used"], names["made"]
    best = linprog(np.r_[0, 0, -made[3]], np.c_[-used, made], np.zeros(40), [np.r_[used[3], 0, 0]], [1])
    assert output.count("optimal") == 40 and f"branch  3  {-best.fun:.4f}" in output


def test_sharpe_with_limits(run):
    names, output = run("sharpe_with_limits")
    returns = names["excess"] @ point(names["m"].x)
    assert f"Sharpe ratio {12**0.5 * returns.mean() / returns.std():.4f}" in output
    assert "turnover 0.5000" in output
    assert "tracking 0.0250" in output


def test_wine_discriminant(run):
    names, _ = run("wine_discriminant")
    held = point(names["m"].w) > 0
    between, within = (names[part].to_numpy()[:, held] for part in ("between", "within"))
    assert pyo.value(names["m"].separation) == pytest.approx(
        linalg.eigh(between.T @ between, within.T @ within)[0][-1]
    )


def test_sum_of_ratios(run):
    names, _ = run("sum_of_ratios")

    def loss(power):
        signals = names["gain"].diagonal() * power
        quality = (signals / (0.1 + names["gain"] @ power - signals)).sum() - 0.5 * power.sum()
        return -quality if power.sum() <= 1.8 + 1e-9 else 0.0

    on_grid = -optimize.brute(loss, [(0.05, 1)] * 3, Ns=20, finish=None, full_output=True)[1]
    assert pyo.value(names["m"].quality) == pytest.approx(on_grid)


def test_regions_by_hand(run, tmp_path):
    _, output = run("regions_by_hand", tmp_path / "regions.png")
    assert output.count("Region ") == 4
    assert f"Region --: {10 / 4.5:.4f} at (-1.000, -1.000)\nregioncheck: {10 / 4.5:.4f}" in output
    assert (tmp_path / "regions.png").stat().st_size > 5000


def test_save_and_verify(run):
    names, output = run("save_and_verify")
    assert f"no point exceeds {names['results'].problem.upper_bound:.6f}" in output
    assert "changed since the proof was made, in its variable bounds" in output


def test_factor_model(run):
    names, output = run("factor_model")
    x = point(names["m"].x)
    explained = np.sum((names["signals"] @ x) ** 2)
    assert (
        f"R^2 {explained / (explained + np.sum((names['factors'] @ x) ** 2) + names['specific'] @ x**2):.4f}"
        in output
    )
    assert output.count("optimal") == 2
