"""Ratios whose denominators are multiples of one another are one ratio."""

from dataclasses import replace

import numpy as np

from ..core.errors import DenominatorError
from ..core.problem import Fact, Form, Ratio
from ..core.search import Search
from ..core.step import PASS_ON, Ending, Step
from ..core.tolerances import PRODUCT_ROUNDING
from ..core.trust import Fidelity


class CommonDenominator(Step):
    words = "equal denominators are merged"
    forms = (Form.SUM,)
    needs = (Fact.NO_PENALTIES,)

    def accepts(self, search: Search) -> bool:
        return Fact.POSITIVE_DENOMINATORS not in search.problem.facts

    def solve(self, search: Search) -> Ending:
        problem = search.problem
        # Two quadratics that agree at six random points are the same.
        probes = np.random.default_rng(0).standard_normal((6, problem.feasible.size))
        probes[0] = 0.0  # so that a small constant, which keeps a denominator from 0, is compared too
        search.run.check()
        heights = np.array([[ratio.denominator(x) for x in probes] for ratio in problem.ratios])
        sizes = np.array([[ratio.denominator.magnitude(x) for x in probes] for ratio in problem.ratios])
        is_root = np.array([ratio.root for ratio in problem.ratios])
        merged: dict[int, Ratio] = {}
        for index, ratio in enumerate(problem.ratios):
            search.run.check()
            firsts = np.array(list(merged), dtype=int)
            factors = heights[firsts] @ heights[index] / (heights[index] @ heights[index])
            misses = np.abs(heights[firsts] - factors[:, None] * heights[index])
            is_multiple = (misses <= PRODUCT_ROUNDING * sizes[firsts]).all(axis=1) & (
                is_root[firsts] == ratio.root
            )
            matches = np.flatnonzero(is_multiple & ((factors > 0) | (not ratio.root)))
            if len(matches):
                first = int(firsts[matches[0]])
                factor = factors[matches[0]]
                numerator = merged[first].numerator.plus(ratio.numerator.times(factor**ratio.power))
                merged[first] = replace(merged[first], numerator=numerator)
            else:
                merged[index] = ratio
        if len(merged) == len(problem.ratios):
            return PASS_ON
        try:
            search.reduced(replace(problem, ratios=tuple(merged.values())), fidelity=Fidelity.EXACT).solve()
        except DenominatorError as error:
            error.index = list(merged)[error.index]
            raise
        return None
