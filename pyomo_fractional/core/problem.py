"""What is solved, and what comes back, as frozen NumPy data."""

from __future__ import annotations

import enum
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .arrays import Array
from .errors import DenominatorError
from .feasible_set import FeasibleSet
from .norms import Norm
from .penalty import Penalty
from .quadratic import Quadratic
from .status import Status
from .tolerances import FEW_ROUNDINGS, TINY, TYPED_TOLERANCE

_LEAST = 1e-100  # of a denominator; with less, the ratio's second derivatives overflow


@dataclass(frozen=True, eq=False)
class Ratio:
    """numerator / denominator, or numerator / sqrt(denominator) when `root` is set."""

    numerator: Quadratic
    denominator: Quadratic
    root: bool = False

    @classmethod
    def over_one(cls, numerator: Quadratic) -> Ratio:
        return cls(numerator, Quadratic.affine(np.zeros(numerator.size), 1.0))

    @property
    def power(self) -> float:
        return 0.5 if self.root else 1.0

    def __call__(self, x: Array, numerator_penalty: float = 0.0, denominator_penalty: float = 0.0) -> float:
        """The value; minus infinity where the denominator is lost in rounding."""
        denominator = self.denominator(x) + denominator_penalty
        if abs(denominator) <= FEW_ROUNDINGS * self.denominator.magnitude(x) + _LEAST or (
            self.root and denominator < 0
        ):
            return -np.inf
        return (self.numerator(x) + numerator_penalty) / denominator**self.power

    @property
    def ignores_scale(self) -> bool:
        """Whether every positive multiple of a point has the same value."""
        degree = self.denominator.homogeneous_degree
        return degree is not None and self.numerator.homogeneous_degree == degree * self.power

    def excess(self, level: float) -> Quadratic:
        """N - level * D, which is positive just where a quotient with D > 0 beats the level."""
        return self.numerator.plus(self.denominator.times(-level))

    def gradient(self, x: Array) -> Array:
        numerator, numerator_slope = self.numerator.with_gradient(x)
        denominator, denominator_slope = self.denominator.with_gradient(x)
        return (
            numerator_slope - self.power * numerator / denominator * denominator_slope
        ) / denominator**self.power

    def hessian(self, x: Array, columns: Array) -> Array:
        numerator, numerator_slope = self.numerator.with_gradient(x)
        denominator, denominator_slope = self.denominator.with_gradient(x)
        power = self.power
        relative = denominator_slope[columns] / denominator
        cross = np.outer(
            power * ((power + 1) / 2 * numerator * relative - numerator_slope[columns]), relative
        )
        curved = self.numerator.block(
            columns, columns
        ) - power * numerator / denominator * self.denominator.block(columns, columns)
        return (2 * curved + cross + cross.T) / denominator**power


class Form(enum.Enum):
    """How the ratios make up the objective."""

    RATIO = "one ratio"
    SUM = "a sum of ratios"
    MINIMUM = "the worst of several"


class Fact(enum.Enum):
    """What can be known of a problem. Each step says which facts it needs, and which it gives."""

    NO_ATOMS = "no column stands for a power, a logarithm or an exponential"
    CONVEX_LIMITS = "no constraint is nonconvex"
    NO_PENALTIES = "no term of the objective dwarfs the rest"
    NO_NORMS = "the objective has no abs() or sqrt() terms"
    NO_OFFSET = "no constant is added to the ratios"
    POSITIVE_DENOMINATORS = "each denominator has a proved floor of 0 or more"
    DEFINED = "the ratio is nowhere 0 / 0"
    CONTINUOUS = "no variable is an integer"
    # The arrays do not show the rest, so those are stated.
    AS_TYPED = "the limits are the user's, so a huge one may mean none"
    BOXED = "every variable of the objective has finite bounds"
    SECTION = "the set is a bounded cross-section of a cone on which the denominator is not negative"
    SCALE_FIXED = "the set is a section of a cone, along whose rays the objective is constant"
    SAFE_FOR_BACKEND = "an integer backend's tolerances are fine enough"


@dataclass(frozen=True, eq=False)
class Problem:
    """Maximise the `ratios`, combined as the `form` says, plus `offset` over `feasible`.

    The standard form has one ratio without a root, no offset, a denominator that is not
    negative on the set, and a set that is bounded in the variables of the objective.
    """

    ratios: tuple[Ratio, ...]
    feasible: FeasibleSet
    offset: float = 0.0
    norms: dict[int, Norm] = field(default_factory=dict)  # the objective's columns that must equal these
    penalties: tuple[Penalty, ...] = ()  # further terms of the parts
    form: Form = Form.SUM  # it is set to RATIO whenever there is only one
    floors: tuple[float, ...] | None = None  # proved lower bounds on the denominators, none of them negative
    apex: DenominatorError | None = None  # a point where the ratio is 0 / 0, and the error if that is fatal
    stated: frozenset[Fact] = frozenset()

    def __post_init__(self) -> None:
        if len(self.ratios) == 1 or self.form is Form.RATIO:
            object.__setattr__(self, "form", Form.RATIO if len(self.ratios) == 1 else Form.SUM)

    @cached_property
    def facts(self) -> frozenset[Fact]:
        evident = {
            Fact.NO_ATOMS: self.feasible.atoms is None,
            Fact.CONVEX_LIMITS: not self.feasible.nonconvex,
            Fact.NO_PENALTIES: not self.penalties,
            Fact.NO_NORMS: not self.norms,
            Fact.NO_OFFSET: not self.offset,
            Fact.POSITIVE_DENOMINATORS: self.floors is not None,
            Fact.DEFINED: self.apex is None,
            Fact.CONTINUOUS: not self.feasible.integers,
        }
        return self.stated.union(fact for fact, holds in evident.items() if holds)

    def stating(self, *facts: Fact) -> Problem:
        return replace(self, stated=self.stated.union(facts))

    def retracting(self, *facts: Fact) -> Problem:
        return replace(self, stated=self.stated.difference(facts))

    def completed(self, x: Array) -> Array | None:
        return self.feasible.completed(x, self.norms)

    def combined(self, values: Iterable[float]) -> float:
        """The objective, less its offset, where the ratios have these values."""
        return float(min(values) if self.form is Form.MINIMUM else sum(values))

    @classmethod
    def feasibility(cls, feasible: FeasibleSet) -> Problem:
        """To find any point of a set, or to prove that it has none."""
        return cls.polynomial(Quadratic.affine(np.zeros(feasible.size)), feasible)

    @classmethod
    def polynomial(cls, objective: Quadratic, feasible: FeasibleSet) -> Problem:
        return cls((Ratio.over_one(objective),), feasible, floors=(1.0,))

    @property
    def ratio(self) -> Ratio:
        (only,) = self.ratios
        return only

    @property
    def is_quotient(self) -> bool:
        """Whether the objective is one quadratic over another."""
        return len(self.ratios) == 1 and not self.ratio.root

    @property
    def is_single(self) -> bool:
        """Whether it is one ratio of a shape that we prove: a quotient, or an affine term over a root."""
        return len(self.ratios) == 1 and (not self.ratio.root or self.ratio.numerator.is_affine)

    @property
    def is_affine(self) -> bool:
        """Whether the set is a polyhedron, but for its integers, and every ratio is linear."""
        is_plain = not self.feasible.cones and not any(ratio.root for ratio in self.ratios)
        return is_plain and all(part.is_affine for part in self.parts)

    @property
    def is_structured(self) -> bool:
        """Whether it can be solved without a square matrix, which would be large."""
        return all(part.is_structured for part in self.parts)

    @property
    def least_denominator(self) -> float:
        """This turns N - L*D <= e into a bound on N / D."""
        return 0.0 if self.floors is None else self.floors[0]

    @property
    def used(self) -> Array:
        """Which variables the objective holds."""
        return np.any([part.used for part in self.parts], axis=0)

    def on(self, feasible: FeasibleSet) -> Problem:
        """The same objective on a set that may be larger, of which nothing is known."""
        return replace(self, feasible=feasible, floors=None, stated=self.stated - {Fact.BOXED})

    @property
    def parts(self) -> list[Quadratic]:
        return [part for ratio in self.ratios for part in (ratio.numerator, ratio.denominator)]

    def with_parts(self, parts: list[Quadratic]) -> Problem:
        triples = zip(parts[::2], parts[1::2], self.ratios, strict=True)
        return replace(
            self,
            ratios=tuple(
                Ratio(numerator, denominator, ratio.root) for numerator, denominator, ratio in triples
            ),
        )

    def in_units(self, units: Array, row_scales: Array) -> Problem:
        """The same problem in x / units. With powers of two nothing is rounded."""
        ratios = self.ratios
        if (units != 1).any():
            ratios = tuple(
                Ratio(r.numerator.in_units(units), r.denominator.in_units(units), r.root) for r in ratios
            )
        return replace(
            self,
            ratios=ratios,
            feasible=self.feasible.in_units(units, row_scales),
            norms={column: norm.in_units(units, units[column]) for column, norm in self.norms.items()},
            penalties=tuple(penalty.in_units(units) for penalty in self.penalties),
        )

    def with_penalties_merged(self, shares: list[float] | None = None) -> Problem:
        """Each penalty, or a share of it, as ordinary terms of its part."""
        parts = self.parts
        for penalty, share in zip(self.penalties, shares or [1.0] * len(self.penalties), strict=True):
            parts[penalty.part] = parts[penalty.part].plus(penalty.quadratic().times(share))
        ratios = list(self.with_parts(parts).ratios)
        offset = self.offset
        last = ratios[-1]
        if len(ratios) > 1 and last.numerator.is_constant and last.denominator.is_constant:
            offset += ratios.pop()(np.zeros(self.feasible.size))
        return replace(self, ratios=tuple(ratios), offset=offset, penalties=())

    def bound_from(self, level: float, excess: float) -> float:
        """What N - level * D <= excess proves about N / D; likewise with sqrt(D) for D."""
        if excess <= 0:
            return level
        least = self.least_denominator
        return level + excess / least**self.ratio.power if least > 0 else np.inf

    def value_of(self, outcome: Array) -> float:
        """The objective where the `parts` have these values, with positive denominators."""
        values = outcome[::2] / np.maximum(outcome[1::2], TINY) ** [ratio.power for ratio in self.ratios]
        return self.combined(values.tolist()) + self.offset

    def __call__(self, x: Array) -> float:
        if not self.penalties:
            return self.combined(ratio(x) for ratio in self.ratios) + self.offset
        extra = [0.0] * (2 * len(self.ratios))
        for penalty in self.penalties:
            extra[penalty.part] += penalty(x)
        return sum(ratio(x, *extra[2 * k : 2 * k + 2]) for k, ratio in enumerate(self.ratios)) + self.offset

    def gradient(self, x: Array) -> Array:
        if self.form is Form.MINIMUM:
            return min(self.ratios, key=lambda ratio: ratio(x)).gradient(x)
        return sum((ratio.gradient(x) for ratio in self.ratios), np.zeros(len(x)))


@dataclass(frozen=True, eq=False)
class Outcome:
    """The end of a maximisation: value <= optimum <= bound."""

    status: Status
    x: Array | None
    value: float
    bound: float
    prover: str | None = None
    limit: float = -np.inf  # a value that is approached but not attained
    room: float = 0.0  # how far above the value its route lets a bound be, as for a value of 0
    level: float = -np.inf  # the bound that the provers aim at
    saved: bool = False  # whether a proof file was written
    units: Array | float = 1.0  # the size that is natural to each variable
    tolerance: float = TYPED_TOLERANCE  # to which x meets the constraints
    far: Array | None = None  # a point far along the ray on which the objective tends to `limit`
    far_value: float = -np.inf  # what its route says of the objective there
    fault: DenominatorError | None = None  # raised once its points are confirmed
    relaxed: Array | None = None  # while the search runs, the latest point that missed a constraint
