"""The program of SCIP's process. It reads tasks, one a line, and writes a line of JSON for each report.

It imports nothing of the package, so that it starts fast. A task's `tape` lists operations, each on the
results of earlier ones, which begin with the variables.
"""

import json
import math
import os
import queue
import sys
import threading
import time
from contextlib import suppress
from importlib.machinery import PathFinder
from typing import Any

_FEASIBILITY = 1e-7  # in trouble it tries a thousandth of this, and its linear programs take no less
_NO_BOUND = 1e19  # its infinity is 1e20, and comes back a little short
_LIBRARIES = 2**31  # bytes of address space beside the memory limit
_MIB = 2**20  # bytes
_MOST = {"limits/time": 1e20, "limits/memory": 2**40, "limits/totalnodes": 2**62}  # that SCIP takes
# The nominal seconds of a node or an LP, and of a pivot. Each doubles on a task of this many terms.
_EVENT, _EVENT_SIZE = 2e-4, 100
_PIVOT, _PIVOT_SIZE = 2e-5, 500
_REPORT_PERIOD = 0.05  # nominal seconds
_SHORT = 4  # terms; a product of sums this short is multiplied out


class _Builder:
    """Long sums get a variable of their own inside nonlinear terms, where SCIP does far better with that."""

    def __init__(self, scip: Any, task: dict[str, Any]) -> None:
        self._scip = scip
        self.model = model = scip.Model()
        self.x = [
            model.addVar(lb=low, ub=high, vtype="I" if whole else "C")
            for low, high, whole in task["variables"]
        ]
        self._edge = task.get("edge", 0.0)
        self._names: dict[int, Any] = {}
        self._results = results = [*self.x]
        needed = _needed(task)
        for place, (name, *args) in enumerate(task["tape"], len(self.x)):
            results.append(getattr(self, f"_{name}")(*args) if place in needed else None)
        for low, body, high in task["constraints"]:
            model.addCons(scip.ExprCons(results[body], lhs=low, rhs=high))
        for level, members in task["ordered_sets"]:
            add = model.addConsSOS1 if level == 1 else model.addConsSOS2
            add([self._named(member) for member in members], list(range(len(members))))
        if task["objective"] is not None:
            goal = model.addVar(lb=None)
            model.addCons(task.get("magnified", 1.0) * results[task["objective"]] - goal >= 0)
            model.setObjective(goal, "maximize")

    def _named(self, place: int) -> Any:
        if isinstance(self._results[place], self._scip.Variable):
            return self._results[place]
        if place not in self._names:
            self._names[place] = self.model.addVar(lb=None)
            self.model.addCons(self._results[place] - self._names[place] == 0)
        return self._names[place]

    def _sum(self, weights: list[float], places: list[int], constant: float) -> Any:
        return (
            self._scip.quicksum(
                weight * self._results[place] for weight, place in zip(weights, places, strict=True)
            )
            + constant
        )

    def _product(self, first: int, second: int) -> Any:
        return self._short(first) * self._short(second)

    def _short(self, place: int) -> Any:
        """A short polynomial of low degree as it is, so that SCIP sees its monomials; else its name."""
        result = self._results[place]
        is_short = (
            isinstance(result, self._scip.Expr) and len(result.terms) <= _SHORT and result.degree() <= 2
        )
        return result if is_short else self._named(place)

    def _signed(self, place: int, sign: int) -> Any:
        """A divisor a hair on the wrong side of 0 would turn a pole into the other infinity."""
        value = self.model.addVar(lb=0.0)
        self.model.addCons(sign * self._results[place] - value == 0)
        return value

    def _division(self, numerator: int, denominator: int) -> Any:
        return self._named(numerator) / self._named(denominator)

    def _power(self, base: int, exponent: float) -> Any:
        return self._named(base) ** (int(exponent) if exponent == 2 else exponent)

    def _function(self, name: str, argument: int) -> Any:
        return (abs if name == "abs" else getattr(self._scip, name))(self._named(argument))

    def _nonpositive(self, place: int, is_strict: bool, step: float) -> Any:
        """A binary that is 1 where the result is at most 0, or below 0. No value lies within `step` of 0."""
        holds = self.model.addVar(vtype="B")
        value = self._named(place)
        step = step or self._edge
        self.model.addConsIndicator(value <= -step * is_strict, holds)
        self.model.addConsIndicator(-value <= -step * (not is_strict), holds, activeone=False)
        return holds

    def _parity(self, place: int) -> Any:
        """Makes the result whole, and is 1 where that is odd."""
        half, is_odd = self.model.addVar(lb=None, vtype="I"), self.model.addVar(vtype="B")
        self.model.addCons(self._results[place] - 2 * half - is_odd == 0)
        return is_odd

    def _choice(self, condition: int, then: int, otherwise: int) -> Any:
        chosen = self.model.addVar(lb=None)
        for place, is_on in ((then, True), (otherwise, False)):
            for side in (1, -1):
                row = side * (chosen - self._named(place)) <= 0
                self.model.addConsIndicator(row, self._results[condition], activeone=is_on)
        return chosen


def _needed(task: dict[str, Any]) -> set[int]:
    """The places that the task refers to. The others would only add their domains as constraints."""
    needed = {task["objective"], *(body for _, body, _ in task["constraints"])}
    needed.update(member for _, members in task["ordered_sets"] for member in members)
    for place, (name, *args) in reversed(list(enumerate(task["tape"], len(task["variables"])))):
        if place in needed:
            operands = {"sum": args[1:2], "function": [args[1:]]}.get(name, [args[:1]])[0]
            needed.update(args if name in ("product", "division", "choice") else operands)
    return needed


def _solve(pyscipopt: Any, task: dict[str, Any], send: Any) -> None:
    started = time.perf_counter()
    builder = _Builder(pyscipopt, task)
    model = builder.model

    size = len(task["variables"]) + sum(len(args[0]) if name == "sum" else 1 for name, *args in task["tape"])
    events = 0

    def work() -> float:
        """Nominal seconds. SCIP is deterministic, so its counts are the same on a busy machine."""
        pivots = model.getNLPIterations() if events else 0
        return _EVENT * events * (1 + size / _EVENT_SIZE) + _PIVOT * pivots * (1 + size / _PIVOT_SIZE)

    def state(with_point: bool) -> dict[str, Any]:
        bound = model.getDualbound()
        report = {
            "bound": math.inf if abs(bound) > _NO_BOUND else bound,
            "nodes": model.getNTotalNodes(),
            "work": work(),
        }
        if with_point and model.getNSols():
            best = model.getBestSol()
            report["x"] = [model.getSolVal(best, variable) for variable in builder.x]
        return report

    class Reporter(pyscipopt.Eventhdlr):
        last = 0.0
        is_past_root = False

        def eventinit(self) -> None:
            for kind in ("BESTSOLFOUND", "NODESOLVED", "LPSOLVED"):
                model.catchEvent(getattr(pyscipopt.SCIP_EVENTTYPE, kind), self)

        def eventexec(self, event: Any) -> None:
            nonlocal events
            events += 1
            is_better = event.getType() == pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND
            leaves_root = not self.is_past_root and model.getNTotalNodes() > 1
            self.is_past_root |= leaves_root
            if is_better or leaves_root or work() > self.last + _REPORT_PERIOD:
                self.last = work()
                send(state(is_better))

    model.includeEventhdlr(Reporter(), "reporter", "")
    model.hideOutput()
    parameters = {"numerics/feastol": _FEASIBILITY, **task["parameters"]}
    parameters["limits/time"] = max(parameters["limits/time"] - (time.perf_counter() - started), 0.0)
    for name, value in parameters.items():
        model.setParam(name, min(value, _MOST.get(name, _NO_BOUND)))
    if "start" in task:  # SCIP completes it with the values of the variables that name terms
        model.setParam("heuristics/completesol/maxunknownrate", 1.0)
        # By default it also searches around the start, for seconds and without a report.
        model.setParam("heuristics/completesol/boundwidening", 0.0)
        model.setParam("heuristics/completesol/solutions", 1)
        start = model.createPartialSol()
        for variable, value in zip(builder.x, task["start"], strict=True):
            model.setSolVal(start, variable, value)
        model.addSol(start)
    model.optimizeNogil()
    send({**state(True), "status": model.getStatus()})


class _Finder:
    """Finds the packages that the parent named where the parent finds them, whatever else is there."""

    @staticmethod
    def find_spec(name: str, *_: Any) -> Any:
        folder = json.loads(sys.argv[1]).get(name)
        return folder and PathFinder.find_spec(name, [folder])


def main() -> None:
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # SCIP and its libraries print to the standard output
    tasks: queue.SimpleQueue[str] = queue.SimpleQueue()

    def send(report: dict[str, Any]) -> None:
        print(json.dumps(report), file=channel, flush=True)

    def read_until_the_parent_ends() -> None:
        for line in sys.stdin:
            tasks.put(line)
        os._exit(1)

    sys.meta_path.insert(0, _Finder)
    try:
        import pyscipopt  # before the thread starts: on Windows its reading can stall the import of a DLL

        threading.Thread(target=read_until_the_parent_ends, daemon=True).start()
        while True:
            task = json.loads(tasks.get())
            with suppress(ImportError, ValueError, OSError, OverflowError):
                import resource

                most = int(2 * task["parameters"]["limits/memory"] * _MIB) + _LIBRARIES
                resource.setrlimit(resource.RLIMIT_AS, (most, most))
            _solve(pyscipopt, task, send)
    except MemoryError:
        send({"status": "memlimit"})
    except Exception as error:
        send({"status": "crashed", "reason": str(error) or type(error).__name__})


if __name__ == "__main__":
    main()
