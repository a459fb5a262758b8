"""What every step of the pipeline is."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from typing import ClassVar, TypeAlias

from .errors import DenominatorError, RefusedData
from .problem import Fact, Form, Status
from .run import Stopped
from .search import Search


class Unfinished(enum.Enum):
    PASS_ON = "the next step that accepts the search takes over"


PASS_ON = Unfinished.PASS_ON
Ending: TypeAlias = Unfinished | None


class Step(ABC):
    """Solves a search, by itself or through simpler ones from `search.reduced` and `search.side_search`.

    It is offered only a problem of one of its `forms`, which has all that it `needs` and lacks what it
    `gives`. Each simpler search must differ so that the step does not recur for ever.
    """

    words: ClassVar[str] = ""  # what the log says of it
    forms: ClassVar[Collection[Form]] = frozenset(Form)
    needs: ClassVar[Collection[Fact]] = ()
    gives: ClassVar[Fact | None] = None

    def accepts(self, search: Search) -> bool:
        """Any further condition. It is cheap, and changes nothing."""
        return True

    @abstractmethod
    def solve(self, search: Search) -> Ending:
        """Offer points to the search, and tighten its bound."""


def attempt(search: Search, solve: Callable[[Search], None] = Search.solve) -> DenominatorError | None:
    """Solve a search whose troubles need not be its parent's.

    Returns a fault of its denominator. Its notes are kept on it, and out of the message.
    """
    notes = len(search.run.notes)
    try:
        solve(search)
    except DenominatorError as error:
        return error
    except RefusedData as error:
        search.run.note(error.remark)
    except Stopped as stop:
        if stop.status != Status.FAILED:
            raise
    finally:
        search.notes = search.run.notes[notes:]
        del search.run.notes[notes:]
    return None
