"""The package's one family of exceptions."""

import difflib
from collections.abc import Callable, Collection
from typing import Any

MOST_NAMED = 5  # components or labels in one message
# Other solvers' options, in lower case and without punctuation. Their spelling would suggest the wrong one.
_ELSEWHERE = {
    "rel_gap": "mipgap miprelgap gap ratio ratiogap optcr limitsgap epsr miptolerancesmipgap tol",
    "abs_gap": "mipgapabs mipabsgap absmipgap allowablegap optca limitsabsgap epsa",
    "time_limit": "seconds sec tmlim maxtime reslim limitstime maxcputime maxwalltime timeout",
    "node_limit": "maxnodes nodes limitsnodes nodlim",
    "memory_limit": "memlimit softmemlimit limitsmemory workmem",
    "seed": "randomseed",
    "tee": "outputflag verbose logtoconsole printlevel",
}


class FractionalError(Exception):
    """Base of every error that this package raises on purpose."""


class ModelError(FractionalError, ValueError):
    """The model or its data is invalid, or outside what is supported."""


class UnsupportedError(ModelError):
    """The model is valid, but has none of the shapes that we solve as they stand."""


class DenominatorError(ModelError):
    """The denominator of the ratio numbered `index` misbehaves at `point`, for the stated `cause`.

    If it changes sign, `sides` holds a point where it is negative and one where it is positive.
    """

    def __init__(self, cause: str, index: int, point: Any, sides: tuple[Any, ...] = ()) -> None:
        super().__init__(cause)
        self.cause = cause
        self.index = index
        self.point = point
        self.sides = sides

    def __reduce__(self) -> tuple[Any, ...]:
        """It travels to workers inside a problem, and each subclass takes other arguments."""
        return _blank, (type(self), *self.args), vars(self)

    @property
    def witnesses(self) -> tuple[Any, ...]:
        return self.sides or (self.point,)

    def move(self, restore: Callable[[Any], Any]) -> None:
        """Express the points in the variables of another problem."""
        self.point = restore(self.point)
        self.sides = tuple(restore(side) for side in self.sides)


def _blank(kind: type[Exception], *args: Any) -> Exception:
    return kind.__new__(kind, *args)


class RewardedNormError(ModelError):
    """A larger value of a sqrt() term helps the objective."""


class VanishingError(DenominatorError):
    def __init__(self, index: int, point: Any) -> None:
        super().__init__("it vanishes, and the ratio grows without limit,", index, point)


class TooLargeError(ModelError):
    """A step needs a dense matrix of this many variables."""

    def __init__(self, size: int) -> None:
        super().__init__(size)
        self.size = size


class OptionError(FractionalError, ValueError):
    """An option is unknown, out of range or unsuited to the model."""


class BackendError(FractionalError, RuntimeError):
    """An outside solver that the request needs is missing, unlicensed or failing."""


class RefusedData(BackendError):
    """A backend does not take the numbers of a subproblem, which says nothing against the model."""

    @property
    def remark(self) -> str:
        return f"{self} of a subproblem, whose numbers span too many orders."


class CertificateError(FractionalError, ValueError):
    """A proof file cannot be read, or does not prove its bound for this model."""


def unknown_option(name: object, known: Collection[str]) -> OptionError:
    bare = "".join(filter(str.isalnum, str(name).lower()))
    close = [ours for ours, theirs in _ELSEWHERE.items() if ours in known and bare in theirs.split()]
    close = close or difflib.get_close_matches(str(name).lower(), known, n=1, cutoff=0.6)
    advice = f"Did you mean '{close[0]}'?" if close else f"The options are {', '.join(sorted(known))}."
    return OptionError(f"Unknown option {name!r}. {advice}")
