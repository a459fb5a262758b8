"""The program of SCIP's process. It reads one task, and writes a line of JSON for each report.

It imports nothing of the package, so that it starts fast. A task's `tape` lists operations, each on the
results of earlier ones, which begin with the variables.
"""

import json
import math
import os
import sys
import threading
import time
from contextlib import suppress
from typing import Any

_FEASIBILITY = 1e-8  # the finest that its linear programs take without trouble
_STRICT = 1e-6  # what a strict inequality is made to hold by
_NO_BOUND = 1e19  # its infinity is 1e20, and comes back a little short
_REPORT_INTERVAL = 0.1  # seconds between two reports of the bound alone
_LIBRARIES = 2**31  # bytes of address space beside the memory limit
_MIB = 2**20  # bytes


class _Builder:
    """Long sums get a variable of their own inside nonlinear terms, where SCIP does far better with that."""

    def __init__(self, scip: Any, task: dict[str, Any]) -> None:
        self._scip = scip
        self.model = model = scip.Model()
        self.x = [
            model.addVar(lb=low, ub=high, vtype="I" if whole else "C")
            for low, high, whole in task["variables"]
        ]
        self._names: dict[int, Any] = {}
        self._results = results = [*self.x]
        for name, *args in task["tape"]:
            results.append(getattr(self, f"_{name}")(*args))
        for low, body, high in task["constraints"]:
            model.addCons(scip.ExprCons(results[body], lhs=low, rhs=high))
        for level, members in task["ordered_sets"]:
            add = model.addConsSOS1 if level == 1 else model.addConsSOS2
            add([self._named(member) for member in members], list(range(len(members))))
        goal = model.addVar(lb=None)
        model.addCons(results[task["objective"]] - goal >= 0)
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
        return self._named(first) * self._named(second)

    def _signed(self, place: int, sign: int) -> Any:
        """A divisor a hair on the wrong side of 0 would turn a pole into the other infinity."""
        value = self.model.addVar(lb=0.0)
        self.model.addCons(sign * self._results[place] - value == 0)
        return value

    def _division(self, top: int, bottom: int) -> Any:
        return self._named(top) / self._named(bottom)

    def _power(self, base: int, exponent: float) -> Any:
        return self._named(base) ** (int(exponent) if exponent == 2 else exponent)

    def _function(self, name: str, argument: int) -> Any:
        return (abs if name == "abs" else getattr(self._scip, name))(self._named(argument))

    def _nonpositive(self, place: int, is_strict: bool) -> Any:
        """A binary that is 1 exactly where the result is at most 0, or below 0."""
        holds = self.model.addVar(vtype="B")
        value = self._named(place)
        self.model.addConsIndicator(value <= -_STRICT * is_strict, holds)
        self.model.addConsIndicator(-value <= -_STRICT * (not is_strict), holds, activeone=False)
        return holds

    def _choice(self, condition: int, then: int, otherwise: int) -> Any:
        chosen = self.model.addVar(lb=None)
        for place, is_on in ((then, True), (otherwise, False)):
            for side in (1, -1):
                row = side * (chosen - self._named(place)) <= 0
                self.model.addConsIndicator(row, self._results[condition], activeone=is_on)
        return chosen


def _solve(task: dict[str, Any], send: Any) -> None:
    started = time.perf_counter()
    import pyscipopt

    builder = _Builder(pyscipopt, task)
    model = builder.model

    def state(with_point: bool) -> dict[str, Any]:
        bound = model.getDualbound()
        report = {
            "bound": math.inf if abs(bound) > _NO_BOUND else bound,
            "nodes": model.getNTotalNodes(),
        }
        if with_point and model.getNSols():
            best = model.getBestSol()
            report["x"] = [model.getSolVal(best, variable) for variable in builder.x]
        return report

    class Reporter(pyscipopt.Eventhdlr):
        last = 0.0

        def eventinit(self) -> None:
            for kind in ("BESTSOLFOUND", "NODESOLVED", "LPSOLVED"):
                model.catchEvent(getattr(pyscipopt.SCIP_EVENTTYPE, kind), self)

        def eventexec(self, event: Any) -> None:
            is_better = event.getType() == pyscipopt.SCIP_EVENTTYPE.BESTSOLFOUND
            if is_better or time.perf_counter() > self.last + _REPORT_INTERVAL:
                self.last = time.perf_counter()
                send(state(is_better))

    model.includeEventhdlr(Reporter(), "reporter", "")
    model.hideOutput()
    model.setParams({"numerics/feastol": _FEASIBILITY, **task["limits"]})
    if task["seconds"] < math.inf:
        model.setParam("limits/time", max(task["seconds"] - (time.perf_counter() - started), 0.0))
    model.optimizeNogil()
    send({**state(True), "status": model.getStatus()})


def main() -> None:
    channel = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # SCIP and its libraries print to the standard output
    task = json.loads(sys.stdin.readline())

    def send(report: dict[str, Any]) -> None:
        print(json.dumps(report), file=channel, flush=True)

    def end_with_the_parent() -> None:
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=end_with_the_parent, daemon=True).start()
    with suppress(ImportError, ValueError, OSError):
        import resource

        most = int(2 * task["limits"]["limits/memory"] * _MIB) + _LIBRARIES
        resource.setrlimit(resource.RLIMIT_AS, (most, most))
    try:
        _solve(task, send)
    except MemoryError:
        send({"status": "memlimit"})
    except Exception as error:
        send({"status": "crashed", "reason": str(error) or type(error).__name__})


if __name__ == "__main__":
    main()
