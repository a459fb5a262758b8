"""When our own route pauses, so that SCIP gets a turn, and when that turn ends.

Both follow from counted work and from the gaps, and never from the clock. So a busy machine takes the same
route as an idle one.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from ..core.run import Run
from ..core.schedule import Progress
from .progress import relative_gap

FIRST_TURN = 1.5  # nominal seconds of our own, before SCIP has a turn on a small model
SMALL = 500  # variables
_FIRST_ON_LARGE = 5.0  # likewise on any other model
_LATEST = 0.5  # of the time limit, so that a short solve has a turn too
_WITHOUT_GAP = 0.2  # of the time limit: a route that has no point or no bound by then is paused sooner
_TURN = 0.7  # of our own work so far
_SHORTEST_TURN = 1.0  # nominal seconds
_HOPELESS = 1e4  # times our gap, or times the value if that is more
_NARROW = 0.01  # SCIP is unlikely to beat a route with a smaller gap


class Turn:
    """SCIP has its allowance of work. It goes on while its bound is the better one and its gap is closing.

    It has only a part of the allowance if its gap is then hopeless beside ours.
    """

    def __init__(self, allowance: float, rival_bound: float) -> None:
        self._progress = Progress(allowance / 4)
        self._allowance, self._rival_bound = allowance, rival_bound

    def is_over(self, work: float, value: float, bound: float) -> bool:
        if work < self._progress.next_review:
            return False
        gap = relative_gap(value, bound)
        is_ahead = self._progress.is_closing(work, gap) and bound < self._rival_bound
        is_hopeless = _HOPELESS * max(relative_gap(value, self._rival_bound), 1.0) < gap < math.inf
        return is_hopeless or (work >= self._allowance and not is_ahead)


@contextmanager
def turns_for_scip(
    run: Run, size: int, standing: Callable[[], tuple[float, float] | None], give: Callable[[Turn], None]
) -> Iterator[None]:
    """Review our route each time that its work doubles, and `give` SCIP a turn if the gap has stalled.

    `standing` tells the best value and bound, or None while SCIP's help is not wanted.
    """
    start = run.effort
    time_limit = run.settings.time_limit or math.inf
    patience = min(FIRST_TURN if size <= SMALL else _FIRST_ON_LARGE, _LATEST * time_limit)
    patience_without_gap = min(patience, _WITHOUT_GAP * time_limit)

    def review() -> None:
        nonlocal patience, patience_without_gap
        work, known = run.effort - start, standing()
        gap = math.inf if known is None else relative_gap(*known)
        is_due = work >= (patience if gap < math.inf else patience_without_gap)
        if not progress.is_closing(work, gap) and known is not None and is_due and gap > _NARROW:
            give(Turn(max(_TURN * work, _SHORTEST_TURN), known[1]))
            patience = patience_without_gap = 4 * work  # each turn starts SCIP afresh, so they must be few
        run.alarms[progress] = start + progress.next_review, review

    progress = Progress(patience / 8)
    run.alarms[progress] = start + progress.next_review, review
    try:
        yield
    finally:
        run.alarms.pop(progress, None)
