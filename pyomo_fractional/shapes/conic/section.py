"""A problem's conic form with its program, in units that suit an interior-point solver."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...convex.cone_program import ConeProgram, ConeSolution
from ...convex.engines import Request
from ...core.arrays import Array, Box
from ...core.problem import Problem
from ...core.run import Run
from ...core.tolerances import INTERIOR_NOISE
from ...presolve.bounds import HUGE, without_limits
from ...presolve.scaling import choose_units
from .conic_form import ConicForm, conic_form

_ROUGH = 1e-4  # the share by which a roughly solved point may miss a limit
_CLEAR = 1e-3  # of its value: a rough bound this close would not be lowered much by a precise solve


class Scaling(NamedTuple):
    """The variables' units, the rows' scales, and a point in the old units at which to balance the cones."""

    units: Array
    row_scales: Array
    centre: Array | None = None

    @classmethod
    def fitted(cls, problem: Problem) -> Scaling:
        """Rough solves do not scale their data, so that is done here, as well as it can be."""
        moderate = replace(problem, feasible=without_limits(problem.feasible, HUGE))
        return cls(*choose_units(moderate, is_fine=True))


class Section:
    """Its columns are z = t (x / units, the columns of the conic form, 1), with one denominator held at 1."""

    @classmethod
    def of(cls, problem: Problem, run: Run, scaling: Scaling | None = None) -> Section | None:
        units, row_scales, centre = scaling or Scaling.fitted(problem)
        form = conic_form(problem.in_units(units, row_scales), None if centre is None else centre / units)
        return None if form is None else cls(form, units, run)

    def __init__(self, form: ConicForm, units: Array, run: Run) -> None:
        self.form, self._units, self._run = form, units, run
        self._program = ConeProgram(form.feasible, form.centre, form.numerators, run)
        self.cost = self.row(np.unique(form.ratios), 1.0)

    def row(self, columns: Array | list[int], weights: Array | list[float] | float) -> Array:
        row = np.zeros(self.form.feasible.size + 1)
        row[columns] = weights
        return row

    def rows_of(self, rows: Array) -> Array:
        """Rows on (x, 1) as rows on z."""
        own = np.zeros((len(rows), self.form.feasible.size + 1))
        own[:, : len(self._units)], own[:, -1] = rows[:, :-1] * self._units, rows[:, -1]
        return own

    def point(self, z: Array) -> Array | None:
        """None for a ray."""
        return (
            z[: len(self._units)] * self._units / z[-1] if z[-1] > INTERIOR_NOISE * np.abs(z).max() else None
        )

    def enclose(self, box: Box, rows: Array) -> None:
        """Bound the section within limits that every later solve keeps. That allows rough solves."""
        self._program.enclose(self.form.unit, self._box(box), rows)

    def maximize(self, cost: Array, request: Request, unit: int | None = None) -> tuple[ConeSolution, float]:
        """For rows on z and a cutoff on the cost. Returns a solution, and the share by which it is off."""
        self._run.iterations += 1
        program, is_rough = self._program, not request.is_precise and self._program.reach is not None
        arguments = cost, self.form.unit if unit is None else unit, self._box(request.box), request.rows
        if request.is_guess:
            return ConeSolution(
                np.inf, program.best_point(*arguments, is_rough)
            ), _ROUGH if is_rough else INTERIOR_NOISE
        found = program.maximize(*arguments, is_rough)
        if is_rough:
            value = -np.inf if found.z is None else float(cost @ found.z)
            if found.bound <= request.cutoff or (request.cutoff < value >= found.bound - _CLEAR * abs(value)):
                return found, _ROUGH
            precise = program.maximize(*arguments)
            found = ConeSolution(min(found.bound, precise.bound), precise.z)
        return found, INTERIOR_NOISE

    def _box(self, box: Box) -> Box:
        """A huge bound is taken for none, as in the conic form."""
        feasible, size = self.form.feasible, len(self._units)
        lower, upper = feasible.lower.copy(), feasible.upper.copy()
        low, high = box[0] / self._units, box[1] / self._units
        lower[:size] = np.where((low <= -HUGE) & (low < high), -np.inf, low)
        upper[:size] = np.where((high >= HUGE) & (low < high), np.inf, high)
        return lower, upper
