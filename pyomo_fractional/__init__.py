"""Proved global optima of ratios in Pyomo.

Importing the package registers the solver "regioncheck" and the transformation "fractional.regions".

>>> import pyomo.environ as pyo
>>> from pyomo_fractional import FractionalObjective, QuadraticForm
>>> m = pyo.ConcreteModel()
>>> m.x = pyo.Var(range(2), bounds=(0, 1))
>>> m.budget = pyo.Constraint(expr=m.x[0] + m.x[1] == 1)
>>> m.obj = FractionalObjective(
...     numerator=QuadraticForm(m.x, factors=[[1, 2]]),
...     denominator=QuadraticForm(m.x, matrix=[[1, 0], [0, 1]]),
...     sense=pyo.maximize,
... )
>>> results = pyo.SolverFactory("regioncheck").solve(m)
>>> print(results.solver.termination_condition, round(pyo.value(m.obj), 6))
optimal 5.0
"""

import importlib as _importlib
import typing as _typing

from .core.errors import BackendError, CertificateError, FractionalError, ModelError, OptionError
from .core.version import __version__
from .modeling import pyomo_version as _pyomo_version  # noqa: F401
from .modeling.objective import FractionalObjective
from .solver import classic as _classic  # noqa: F401
from .transformation import interface as _transformation  # noqa: F401

if _typing.TYPE_CHECKING:
    from .modeling.quadratic_form import QuadraticForm
    from .solver.reporting import report
    from .solver.verify import verify

# These need SciPy, so each is imported when it is first used.
_LATE = {
    "QuadraticForm": ".modeling.quadratic_form",
    "report": ".solver.reporting",
    "verify": ".solver.verify",
}

__all__ = [
    "BackendError",
    "CertificateError",
    "FractionalError",
    "FractionalObjective",
    "ModelError",
    "OptionError",
    "QuadraticForm",
    "__version__",
    "report",
    "verify",
]


def __getattr__(name: str) -> _typing.Any:
    if name not in _LATE:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(_importlib.import_module(_LATE[name], __name__), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
