"""The history and the callback, which get the same `Progress` records, and the log, which prints some."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from logging import Logger
from typing import Any, TextIO

from ..core.run import Run

_COLUMNS = "{:>9}{:>10}{:>10}{:>17}{:>17}{:>10}{:>10}"
_WIDENING = 1.1  # times the last record's time, so that the history stays short


@dataclass(frozen=True)
class Progress:
    """The state of a solve, in the objective's own sense. `value` is None until a point is found."""

    time: float
    value: float | None
    bound: float
    gap: float
    regions: int
    nodes: int
    iterations: int


class Monitor:
    def __init__(
        self,
        run: Run,
        streams: Sequence[TextIO],
        callback: Callable[[Progress], Any] | None,
        logger: Logger | None = None,
    ) -> None:
        self._run = run
        self._streams, self._logger = streams, logger
        self._callback = callback
        self.sign = 1.0
        self.history: list[Progress] = []
        self.lines: list[str] = []
        self.failure: Exception | None = None
        self._last = (-math.inf, math.inf)
        self._recorded_at = self._printed_at = 0.0
        self._has_header = False
        self._first: Progress | None = None

    def write(self, line: str = "") -> None:
        self.lines.append(line)
        if line and self._logger is not None:
            self._logger.info("%s", line)
        for stream in self._streams:
            stream.write(line + "\n")
            stream.flush()

    def forget(self) -> None:
        """Drop the records of an attempt whose points were not the model's."""
        self.history.clear()
        self._last = (-math.inf, math.inf)
        self._first = None

    def withdraw_bounds(self) -> None:
        """The recorded bounds are in doubt, but the points still hold."""
        self.history[:] = [replace(each, bound=self.sign * math.inf, gap=math.inf) for each in self.history]
        self._last = (self._last[0], math.inf)

    def update(self, value: float, bound: float, final: bool = False) -> None:
        """Record each better value, a better bound at widening intervals, and something each second."""
        now = self._run.elapsed()
        line_due = final or now - self._printed_at >= 1.0
        if (
            not line_due
            and value == self._last[0]
            and (bound == self._last[1] or now < _WIDENING * self._recorded_at)
        ):
            return
        first_point = self._last[0] == -math.inf < value
        self._last = (value, bound)
        self._recorded_at = now
        run = self._run
        bound = max(bound, value)  # for display alone: the search has held it to the value already
        shown = self.sign * value + 0.0 if math.isfinite(value) else None
        progress = Progress(
            now, shown, self.sign * bound, relative_gap(value, bound), run.regions, run.nodes, run.iterations
        )
        self.history.append(progress)
        try:
            if first_point and not (line_due or self._has_header):
                self._first = progress  # it waits until the reductions are known
            elif line_due or first_point:
                self._printed_at = now
                self._print(progress)
            if self._callback is not None and self.failure is None and self._callback(progress):
                run.interrupted = True
        except KeyboardInterrupt:
            run.interrupted = True
        except Exception as error:  # raised again once the search has unwound
            self.failure = error
            run.interrupted = True

    def raise_value(self, value: float) -> None:
        """Record a point that was found beside the route that gives the bound."""
        if value > self._last[0]:
            self.update(value, self._last[1])

    def write_rules(self) -> None:
        """The rewrites and the steps that have applied, unless that is no news."""
        line = f"Rules:   {'; '.join(self._run.route)}"
        if self._run.route and line not in self.lines:
            self.write(line)

    def _print(self, progress: Progress) -> None:
        if not self._has_header:
            self._has_header = True
            self.write_rules()
            self.write()
            self.write(_COLUMNS.format("Regions", "Nodes", "Steps", "Best value", "Bound", "Gap", "Time"))
            if self._first is not None:
                self._print(self._first)
        counts = progress.regions, progress.nodes, progress.iterations
        figures = figure(progress.value, ".9g"), figure(progress.bound, ".9g"), figure(progress.gap, ".1e")
        self.write(_COLUMNS.format(*counts, *figures, f"{progress.time:.2f}s"))


def relative_gap(value: float, bound: float) -> float:
    if not math.isfinite(value):
        return math.inf
    return float((bound - value) / abs(value)) if value else float(bound - value)


def figure(number: float | None, form: str) -> str:
    return format(number, form) if number is not None and math.isfinite(number) else "-"
