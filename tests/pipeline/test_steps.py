"""The steps stand in an order in which each one's needs can be met."""

from pyomo_fractional.core.problem import Fact
from pyomo_fractional.pipeline.steps import STAGES

STEPS = [step for stage in STAGES for step in stage]
# A model may have these from the start, and no one step gives them.
FROM_THE_MODEL = {Fact.AS_TYPED, Fact.DEFINED, Fact.CONTINUOUS}


def unmet(steps):
    given, missing = set(FROM_THE_MODEL), []
    for step in steps:
        missing += [(type(step).__name__, fact) for fact in step.needs if fact not in given]
        given.add(step.gives)
    return missing


def test_each_fact_is_given_before_it_is_needed():
    assert unmet(STEPS) == []


def test_a_wrong_order_is_caught():
    assert ("StandardForm", Fact.BOXED) in unmet(STEPS[::-1])


def test_no_two_steps_give_the_same_fact():
    given = [step.gives for step in STEPS if step.gives is not None]
    assert len(given) == len(set(given))
