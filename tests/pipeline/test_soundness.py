"""Properties of random small problems, held to independent answers."""

from dataclasses import replace
from itertools import islice

import numpy as np
import pyomo.environ as pyo
import pytest

from pyomo_fractional.checking import gate
from pyomo_fractional.core.problem import Status
from pyomo_fractional.shapes.quadratic.branch import boxes
from pyomo_fractional.shapes.quadratic.semidefinite import splitting

from ..support import combined_judge
from ..support.combined import Combined
from ..support.extremes import PLACES, draw_extreme, judge_extreme
from ..support.habits import HABITS, build_model
from ..support.helpers import assert_proved, solve, typed_model
from ..support.oracles import best_value
from ..support.small_problems import OBJECTIVES, SETS, disguise, draw_case
from ..support.trials import (
    AMPLE,
    ANSWERED,
    DISGUISES,
    judge,
    run_combined,
    run_edits,
    run_trial,
)

SINGLE_RATIOS = [objective for objective in OBJECTIVES if objective != "sum"]
WELL_CONDITIONED = [objective for objective in SINGLE_RATIOS if objective != "ill conditioned"]
POLYHEDRA = [region for region in SETS if region not in ("ellipsoid", "integer")]


def drawn(count, objectives, salt):
    """Cases on polyhedra, each with the generator that goes on to disguise it."""
    for seed in range(count):
        random = np.random.default_rng([seed, *salt.encode()])
        yield draw_case(random, random.choice(objectives), random.choice(POLYHEDRA)), random


@pytest.mark.parametrize("first", range(5))
def test_every_method_and_prover_gives_the_right_answer(first):
    """Under a penalty or an unsuited method a model may keep a gap, but it still gets a right point."""
    verdicts = {seed: run_trial(seed, AMPLE)[-1] for seed in range(first, 2000, 85)}
    open_ones = {seed: each.remark for seed, each in verdicts.items() if each.outcome not in ANSWERED}
    assert len(open_ones) <= 2 and all(remark.startswith("Feasible") for remark in open_ones.values()), (
        open_ones
    )


@pytest.mark.parametrize("seed", range(4, 15))
def test_combined_models(seed):
    verdict = run_combined(seed, AMPLE)[-1]
    assert verdict.outcome in ANSWERED, verdict.remark


@pytest.mark.parametrize(
    ("spoilt", "words"),
    [
        (
            lambda outcome: replace(outcome, value=0.5, bound=0.5),
            "a beaten bound",
        ),
        (lambda outcome: replace(outcome, x=outcome.x + 9), "an infeasible point"),
        (lambda outcome: replace(outcome, status=Status.INFEASIBLE, x=None), "a false ending"),
        (lambda outcome: replace(outcome, status=Status.UNBOUNDED, bound=np.inf), "a false ending"),
        (lambda outcome: outcome.nothing, "an exception that is not ours"),
    ],
)
def test_the_judge_of_combined_models_catches_a_false_answer(spoilt, words, monkeypatch):
    box = np.ones(2), np.full(2, 3.0)
    case = Combined("linear ratio", 1.0, np.full(2, 2.0), *box, [], [], lambda x, fn: x[0] / (x[0] + x[1]))
    assert combined_judge.judge_combined(case, 60)[0] == "proved"
    monkeypatch.setattr(gate, "checked", lambda outcome, *_: spoilt(outcome))
    assert words in combined_judge.judge_combined(case, 60)[1]


@pytest.mark.parametrize("seed", range(6))
def test_a_kept_solver_answers_as_a_fresh_one(seed):
    verdict = run_edits(seed, AMPLE)[-1]
    assert verdict.outcome == "proved", verdict.remark


@pytest.mark.parametrize("place", PLACES)
def test_extreme_scales(place):
    """A slow gain that goes on for ever may stay unproved. The others here have an answer."""
    cases = (case for case in map(draw_extreme, range(800)) if case.place == place and case.reach <= 1e6)
    verdicts = [judge_extreme(case, AMPLE) for case in islice(cases, 5)]
    assert [outcome for outcome, _ in verdicts] == ["proved"] * 5, verdicts


@pytest.mark.parametrize("ways", [*((way,) for way in DISGUISES), DISGUISES], ids="+".join)
def test_the_proved_answer_survives_disguise(ways):
    for case, random in drawn(40, SINGLE_RATIOS, "+".join(ways)):
        verdict = judge(case, {}, random, ways)
        assert verdict.outcome in ("proved", "not attained"), verdict.remark


@pytest.mark.parametrize("habit", HABITS)
def test_the_proved_answer_survives_users_habits(habit):
    for case, random in drawn(25, WELL_CONDITIONED, habit):
        verdict = judge(case, {"time_limit": AMPLE}, random, (habit,))
        assert verdict.outcome in ("proved", "not attained"), verdict.remark


@pytest.mark.parametrize("objective", SINGLE_RATIOS)
@pytest.mark.parametrize("region", ["simplex", "one point", "implied equality"])
def test_degenerate_problems_are_proved_without_gurobi(objective, region, no_gurobi):
    random = np.random.default_rng(1)
    verdict = judge(draw_case(random, objective, region), {"rel_gap": 1e-6}, random)
    assert verdict.outcome == "proved", verdict.remark


def wrong_answers(certificate):
    for seed in range(60):
        random = np.random.default_rng(seed)
        if (
            judge(draw_case(random, "indefinite", "box"), {"certificate": certificate}, random).outcome
            == "wrong"
        ):
            return True
    return False


def test_a_wrong_pruning_rule_is_caught(monkeypatch):
    assert not wrong_answers("branch")
    monkeypatch.setattr(boxes, "is_pruned", lambda excess: excess <= 10)
    assert wrong_answers("branch")


def test_a_wrong_semidefinite_test_is_caught(monkeypatch):
    monkeypatch.setattr(splitting.Iteration, "proves", lambda self: True)
    assert wrong_answers("semidefinite")


def with_a_tiny_limit(seed):
    """A ratio that ignores scale, with one variable held at 0 by two rows, and by bounds that nearly do."""
    random = np.random.default_rng(seed)
    case = draw_case(random, "convex", "origin")
    first = np.eye(1, len(case.lower))
    case = replace(
        case,
        A=np.vstack([case.A, first, -first]),
        low=np.append(case.low, [-np.inf, -np.inf]),
        high=np.append(case.high, [0.0, 0.0]),
    )
    model = build_model(disguise(case, random, ()), (), random).model
    model.idle = pyo.Var(range(2), bounds=(1, 1))
    model.uses_idle = pyo.Constraint(expr=model.idle[0] + model.idle[1] <= 3)
    limit = 10 ** random.uniform(-17, -8)
    model.x[0].bounds = (-limit, limit)
    return case, model


@pytest.mark.parametrize("seed", range(30))
def test_a_limit_near_rounding_error_cuts_nothing_off(seed):
    case, model = with_a_tiny_limit(seed)
    assert_proved(model, solve(model), round(case.sign * best_value(case)[0], 12))


def test_a_tiny_range_that_makes_the_denominator_look_like_a_penalty():
    model = typed_model(
        [(-1e-9, 1e-9), (0, 0.8)],
        lambda a, b: ((a + 3 * b) ** 2 + a**2) / ((a - 3 * b) ** 2 + (2 * a) ** 2),
        lambda a, b: a <= 0,
        lambda a, b: a >= 0,
        lambda a, b: a <= 1e-9,
        lambda a, b: a >= -1e-9,
    )
    results = solve(model)
    assert pyo.value(model.obj) == pytest.approx(1)
    assert results.problem.upper_bound >= 1
