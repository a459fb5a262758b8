"""What every step of the pipeline is."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Generator
from typing import TypeAlias, TypeVar

from .errors import DenominatorError, RefusedData
from .problem import Status
from .run import Stopped
from .search import Search

Result = TypeVar("Result")
Solving: TypeAlias = Generator[Search, None, Result]  # each search that it yields is solved before it resumes


class Unfinished(enum.Enum):
    PASS_ON = "the next step that accepts the search takes over"


PASS_ON = Unfinished.PASS_ON
Ending: TypeAlias = Unfinished | None


class Reduction(ABC):
    """Turns a search into simpler ones.

    A simpler search comes from `search.reduced`, which carries its points and bounds back as they
    are found, or from `search.aside`. What its solve raises is raised at the `yield`.
    """

    @abstractmethod
    def accepts(self, search: Search) -> bool:
        """A cheap test, which changes nothing. The steps before this one have declined or passed on."""

    @abstractmethod
    def reduce(self, search: Search) -> Solving[Ending]:
        """Yield the simpler searches in turn. Each must differ so that this step does not recur for ever."""


class Method(Reduction):
    """A step that needs no simpler search."""

    @abstractmethod
    def solve(self, search: Search) -> Ending:
        """Offer points to the search, and tighten its bound."""

    def reduce(self, search: Search) -> Solving[Ending]:
        yield from ()
        return self.solve(search)


def attempt(search: Search, steps: Solving[None] | None = None) -> Solving[DenominatorError | None]:
    """Solve a search, or run these steps on it, where its troubles need not be its parent's.

    Returns a fault of its denominator. Its notes are kept on it, and out of the message.
    """
    notes = len(search.run.notes)
    try:
        if steps is None:
            yield search
        else:
            yield from steps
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
