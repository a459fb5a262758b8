"""Models of extreme scale, each with its optimum in closed form.

A gain grows slowly with one variable, whose bound is anything from 1e3 to none. Beside it stands a constant
or a reward of up to 1e10, which hides the gain from any tolerance that is relative to the whole objective.
"""

import math
from dataclasses import dataclass

import numpy as np
import pyomo.environ as pyo

from pyomo_fractional import FractionalError

from .helpers import typed_model

GAINS = ("power", "root", "log", "line", "share", "decay")
PLACES = ("objective", "reward", "constraint", "floor", "numerator", "linked", "valley", "wedge", "cone")
_POINT = 1e-6  # of the optimum: what a point may gain from its tolerances


@dataclass(frozen=True)
class Extreme:
    """The net gain is weight * gain(a) - cost * a, for a from 0 to `reach`."""

    gain: str
    place: str
    constant: float
    reach: float
    weight: float = 1.0
    cost: float = 0.0
    shape: float = 0.5  # an exponent, or else the size at which the gain levels off
    sign: float = 1.0  # -1 to minimise the negative
    is_whole: bool = False

    def net(self, a, fn=math):
        gains = {
            "power": lambda: a**self.shape,
            "root": lambda: fn.sqrt(a),
            "log": lambda: fn.log(1 + a),
            "line": lambda: a,
            "share": lambda: a / (a + self.shape),
            "decay": lambda: 1 - fn.exp(-a / self.shape),
        }
        return self.weight * gains[self.gain]() - (self.cost * a if self.cost else 0)

    def best_net(self):
        """Its supremum, and whether a point attains that."""
        peak = math.inf
        if self.cost:
            rate, k = self.weight / self.cost, self.shape
            peaks = {
                "power": lambda: (rate * k) ** (1 / (1 - k)),
                "root": lambda: (rate / 2) ** 2,
                "log": lambda: rate - 1,
                "line": lambda: math.inf if rate > 1 else 0.0,
                "share": lambda: math.sqrt(rate * k) - k,
                "decay": lambda: k * math.log(rate / k),
            }
            peak = max(peaks[self.gain](), 0.0)
        peak = min(peak, self.reach)
        if peak == math.inf:
            return (self.weight if self.gain in ("share", "decay") else math.inf), False
        nearest = (math.floor(peak), math.ceil(peak)) if self.is_whole else (peak,)
        return max(map(self.net, nearest)), True

    def optimum(self):
        """The supremum of the objective as it is maximised, and whether a point attains that."""
        (most, is_attained), constant = self.best_net(), self.constant
        if self.place == "constraint":
            return -1 - max(0.5 - most / constant, 0.0), is_attained or most > constant / 2
        if self.place == "floor":
            return (constant + 1 if most > self.floor() else -math.inf), True
        return constant + most + (self.place not in ("numerator", "valley")), is_attained

    def floor(self):
        """Half of the best net gain, so that only a large variable meets it."""
        return min(self.best_net()[0] / 2, 30 * self.weight) or -1.0

    def model(self):
        constant, reach = self.constant, None if self.reach == math.inf else self.reach

        def net(a):
            return self.net(a, pyo)

        # The third variable is a binary for a reward, and otherwise stands between a and its bound.
        goal, *rules = {
            "objective": [lambda a, b, c: constant + net(a) + b],
            "reward": [lambda a, b, c: constant * c + net(a) + b],
            "constraint": [lambda a, b, c: -1 - b, lambda a, b, c: net(a) + constant * b >= constant / 2],
            "floor": [lambda a, b, c: constant + b, lambda a, b, c: net(a) >= self.floor()],
            "numerator": [lambda a, b, c: (constant + net(a)) / (1 + b)],
            "linked": [lambda a, b, c: constant + net(a) + b, lambda a, b, c: a <= 1e3 * c],
            "valley": [lambda a, b, c: constant + net(a) - (a - c) ** 2 - b**2],
            "wedge": [lambda a, b, c: constant + net(a) + b + (a - c), lambda a, b, c: a <= c],
            "cone": [lambda a, b, c: constant + net(a) + b, lambda a, b, c: pyo.sqrt(a**2 + b**2) <= c + 1],
        }[self.place]
        third = {"reward": (0, 1), "linked": (0, reach and reach / 1e3)}.get(self.place, (0, None))
        return typed_model(
            [(0, None if self.place == "linked" else reach), (0, 1), third],
            lambda *x: self.sign * goal(*x),
            *rules,
            sense=pyo.maximize if self.sign > 0 else pyo.minimize,
            integers=[0] * self.is_whole + [2] * (self.place == "reward"),
        )


def draw_extreme(seed):
    random = np.random.default_rng([seed, 26])
    gain, place = GAINS[seed % len(GAINS)], PLACES[seed // len(GAINS) % len(PLACES)]

    def power_of_ten(low, high):
        return 10.0 ** int(random.integers(low, high + 1))

    weight = power_of_ten(-10, -2) if gain == "line" else power_of_ten(-2, 2)
    return Extreme(
        gain,
        place,
        constant=power_of_ten(0, 10),
        reach=math.inf if random.random() < 0.3 else power_of_ten(3, 15),
        weight=weight,
        cost=0.0 if random.random() < 0.7 else 0.3 * weight * power_of_ten(-9, 0),
        shape=round(random.uniform(0.1, 0.9), 1) if gain == "power" else power_of_ten(0, 8),
        sign=float(random.choice([1, -1])),
        is_whole=bool(random.random() < 0.15),
    )


def judge_extreme(case, time_limit):
    """The outcome, "proved", "not attained", "unproved" or "wrong", and a remark."""
    best, is_attained = case.optimum()
    try:
        results = pyo.SolverFactory("regioncheck").solve(case.model(), timelimit=time_limit)
    except FractionalError as error:
        return "wrong", f"a valid model is refused: {error}"
    ending = str(results.solver.termination_condition)
    ends = case.sign * np.array([results.problem.lower_bound, results.problem.upper_bound])
    value, bound = ends[:: int(case.sign)].tolist()
    noise = _POINT * abs(best) if math.isfinite(best) else 0.0
    noise += (
        1e-14 * case.reach * (case.place == "wedge") if case.reach < math.inf else 0.0
    )  # a - c is rounded
    faults = {
        "a beaten bound": best > bound + noise,
        "a value above the optimum": value > best + noise,
        "a withdrawn bound": "withdrawn" in results.solver.message,
        "a false ending": ending == "infeasible" or (ending == "unbounded" and best < math.inf),
        "optimal outside the gap": ending == "optimal" and not best <= value + 1e-4 * abs(value) + noise,
        "attained after all": ending == "other" and is_attained,
        "a point far from the supremum": ending == "other" and not best <= value + 1e-3 * abs(value),
    }
    for fault in (name for name, is_found in faults.items() if is_found):
        return "wrong", f"{fault}: {ending}, value {value!r}, bound {bound!r}, optimum {best!r}"
    outcomes = {"optimal": "proved", "unbounded": "proved", "other": "not attained"}
    return outcomes.get(ending, "unproved"), results.solver.message
