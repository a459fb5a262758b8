"""A model's regions as polygons in a plane, for drawing."""

from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from ..backends import highs
from ..convex.program import ConvexProgram
from ..core.arrays import Array, largest
from ..core.errors import ModelError
from ..core.run import Run
from ..core.settings import Settings
from ..reading.model import Reading, read_with_objective
from ..shapes.paper.decomposition import checked_name, fewest_regions

_DIRECTIONS = 360  # in which each region's edge is found: one a degree
_GRID = 120  # points a side, for smooth contours
_MOST_REGIONS = 64  # more could not be told apart


@dataclass(frozen=True, eq=False)
class Picture:
    """`heights` is a grid and the objective on it. `point` is None while a variable has no value."""

    names: list[str]
    outlines: dict[str, Array]
    heights: tuple[Array, Array, Array] | None
    point: Array | None
    value: float
    is_complete: bool


@highs.threads_released()
def region_outlines(model: Any, decomposition: str) -> Picture:
    reading = read_with_objective(model)
    run = Run(Settings())
    feasible = reading.problem.feasible.relaxed()
    start = ConvexProgram(feasible, None, run).maximize(np.zeros(feasible.size)).x
    if start is None:
        raise ModelError(f"Model '{model.name}' is infeasible, so there is nothing to draw.")
    numerators = [ratio.numerator.times(reading.sign) for ratio in reading.problem.ratios]
    tree = fewest_regions(numerators, feasible, start, checked_name(decomposition), run)[1]
    columns = [column for column, variable in enumerate(reading.variables) if variable is not None]
    if len(columns) == 2:
        columns.sort(key=lambda column: reading.variables[column].name)
        plane = np.eye(feasible.size + 1)[columns]
        names = [reading.variables[column].name for column in columns]
    elif len(tree.factors) == 2:
        plane = tree.factors
        names = ["first factor", "second factor"]
    else:
        raise ModelError(
            f"Objective '{reading.objective.name}' has {len(columns)} variables and {len(tree.factors)} "
            "factors; a picture needs two of either. plot_region_values() draws any number."
        )

    angles = 2 * np.pi * (np.arange(_DIRECTIONS) + 0.5) / _DIRECTIONS
    program = ConvexProgram(feasible, None, run, tree.factors[:, :-1])
    outlines = {}
    linear_terms = (
        np.column_stack([np.cos(angles), np.sin(angles)]) / _widths(program, plane, model) @ plane[:, :-1]
    )
    regions = list(islice(tree, _MOST_REGIONS + 1))
    for region in regions[:_MOST_REGIONS]:
        corners = [program.maximize(linear_term, region.box).x for linear_term in linear_terms]
        outlines[region.signs] = np.array([plane @ np.append(x, 1.0) for x in corners if x is not None])
    known = all(variable.value is not None for variable in reading.variables if variable is not None)
    x = reading.present_point()
    return Picture(
        names,
        outlines,
        _heights(reading, columns, np.vstack(list(outlines.values()))) if len(columns) == 2 else None,
        plane @ np.append(x, 1.0) if known else None,
        reading.sign * reading.problem(x),
        len(regions) <= _MOST_REGIONS,
    )


def _widths(program: ConvexProgram, plane: Array, model: Any) -> Array:
    widths = np.array(
        [sum(program.maximize(side * row).dual_bound for side in (1, -1)) for row in plane[:, :-1]]
    )
    if not np.isfinite(widths).all():
        raise ModelError(
            f"Model '{model.name}' has an unbounded feasible set; bound its variables to draw it."
        )
    return np.maximum(widths, 1e-9 * largest(widths) or 1.0)  # a set may be a line


def _heights(reading: Reading, columns: list[int], corners: Array) -> tuple[Array, Array, Array] | None:
    first, second = np.meshgrid(*np.linspace(corners.min(axis=0), corners.max(axis=0), _GRID).T)
    points = np.zeros((first.size, reading.problem.feasible.size))
    points[:, columns] = np.column_stack([first.ravel(), second.ravel()])
    points = np.array([reading.tightened(x) for x in points])
    inside = reading.problem.feasible.contains(points)
    if inside.sum() < 4 * _GRID or any(summand.opaque for summand in reading.summands):
        return None
    heights = np.full(len(points), np.nan)
    heights[inside] = [reading.sign * reading.problem(x) for x in points[inside]]
    return first, second, np.ma.masked_invalid(heights.reshape(first.shape))
