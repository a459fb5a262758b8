"""A problem and its result in words, for the log and the termination message."""

from ..core.arrays import entries
from ..core.problem import Form, Outcome, Status
from ..core.quadratic import Quadratic
from ..core.run import Run
from ..reading.model import Reading

# Without colons, which results.write() would escape.
_ENDINGS = {
    Status.OPTIMAL: "Optimal, with the gap proved",
    Status.LOCAL: "Locally optimal, with no proof that the point is the best",
    Status.UNPROVED: "Feasible, but the gap could not be closed",
    Status.INFEASIBLE: "Infeasible, since no point meets the constraints",
    Status.UNBOUNDED: "Unbounded, since the objective improves without limit",
    Status.TIME_LIMIT: "Stopped at the time limit",
    Status.NODE_LIMIT: "Stopped at the node limit",
    Status.MEMORY_LIMIT: "Stopped at the memory limit; raise memory_limit",
    Status.INTERRUPTED: "Interrupted",
    Status.FAILED: "Failed for numerical reasons; rescale the data",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def size_line(reading: Reading) -> str:
    feasible = reading.problem.feasible
    variables = counted(reading.variable_count, "variable")
    parts = [variables + (f" ({len(feasible.integers):,} integer)" if feasible.integers else "")]
    nonzeros = counted(len(entries(feasible.rows)[0]), "nonzero")
    parts.append(f"{counted(len(feasible.row_lower), 'linear row')} with {nonzeros}")
    if feasible.cones:
        parts.append(f"{len(feasible.cones):,} convex quadratic")
    if reading.ratio_limits:
        parts.append(counted(len(reading.ratio_limits), "ratio constraint"))
    if reading.lifts:
        parts.append(counted(len(reading.lifts), "abs or sqrt term"))
    return "Problem: " + ", ".join(parts)


def shape_line(reading: Reading) -> str:
    if reading.objective is None:
        return "Shape:   no objective, so any feasible point"
    first = reading.summands[0]
    count = sum(summand.divisor is not None for summand in reading.summands)
    shape = _kind(first.ratio.numerator)
    if reading.problem.form is Form.MINIMUM:
        shape = f"the worst of {len(reading.summands)} terms"
    elif len(reading.summands) > 1:
        shape = f"a sum of {count} ratios" if count > 1 else "a ratio"
        shape += " plus a polynomial" if count < len(reading.summands) else ""
    elif count:
        denominator = "nonquadratic" if first.opaque else _kind(first.ratio.denominator)
        shape += f" / sqrt({denominator})" if first.ratio.root else f" / {denominator}"
    return f"Shape:   {'maximize' if reading.sign > 0 else 'minimize'} {shape}"


def structure_line(reading: Reading) -> str:
    curved = [part for part in reading.problem.parts if not part.is_affine]
    if not curved:
        return "Structure: linear terms only"
    is_kept = all(part.is_structured for part in curved)
    return f"Structure: {'factors and sparse terms, with no dense matrix' if is_kept else 'dense matrices'}"


def fallback_line(reading: Reading) -> str:
    variables, constraints = len(reading.variables), len(reading.constraints)
    return f"Problem: {counted(variables, 'variable')}, {counted(constraints, 'constraint')}"


def ending(outcome: Outcome, sign: float, run: Run) -> str:
    if outcome.status == Status.NOT_ATTAINED:
        extreme = "supremum" if sign > 0 else "infimum"
        text = (
            f"The {extreme}, {sign * outcome.limit + 0.0:.9g}, is not attained; it is approached only as the "
            "variables grow without limit. The point given lies on that way"
        )
    else:
        text = _ENDINGS[outcome.status] + (f" ({outcome.prover})" if outcome.status == Status.OPTIMAL else "")
    return " ".join([text + ".", *run.notes, *run.notices])


def _kind(part: Quadratic) -> str:
    if part.is_affine:
        return "constant" if part.is_constant else "linear"
    return "quadratic" if part.matrix is not None else f"quadratic of {counted(len(part.signs), 'factor')}"
