"""Properties of random small problems, held to independent answers."""

import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from benchmarks.habits import HABITS
from benchmarks.small_problems import OBJECTIVES, SETS, draw_case
from benchmarks.soundness import DISGUISES, judge, run_trial
from pyomo_fractional.certificates import boxes, relaxation

SEEDS = st.integers(0, 2**32)
SINGLE_RATIOS = [objective for objective in OBJECTIVES if objective != "sum"]
WELL_CONDITIONED = [objective for objective in SINGLE_RATIOS if objective != "ill conditioned"]
POLYHEDRA = [region for region in SETS if region not in ("ellipsoid", "integer")]


def quick(examples):
    phases = [Phase.explicit, Phase.generate]  # a seed does not shrink to a simpler problem
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None, phases=phases)


@given(SEEDS)
@example(5873)  # an objective that is 0 everywhere, with an integer variable
@example(4975)  # a singular denominator whose least value has no gradient
@quick(150)
def test_no_method_or_prover_is_ever_wrong(seed):
    *_, verdict = run_trial(seed)
    assert not verdict.remark.startswith("solverFailure")
    assert verdict.outcome != "wrong", verdict.remark


@pytest.mark.parametrize("ways", [*((way,) for way in DISGUISES), DISGUISES], ids="+".join)
@given(seed=SEEDS, objective=st.sampled_from(SINGLE_RATIOS), region=st.sampled_from(POLYHEDRA))
@quick(40)
def test_the_proved_answer_survives_disguise(ways, seed, objective, region):
    random = np.random.default_rng(seed)
    verdict = judge(draw_case(random, objective, region), {}, random, ways)
    assert verdict.outcome in ("proved", "not attained"), verdict.remark


@pytest.mark.parametrize("habit", HABITS)
@given(seed=SEEDS, objective=st.sampled_from(WELL_CONDITIONED), region=st.sampled_from(POLYHEDRA))
@quick(25)
def test_the_proved_answer_survives_users_habits(habit, seed, objective, region):
    random = np.random.default_rng(seed)
    verdict = judge(draw_case(random, objective, region), {"time_limit": 20}, random, (habit,))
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
    monkeypatch.setattr(relaxation.Relaxation, "proves", lambda self: True)
    assert wrong_answers("semidefinite")
