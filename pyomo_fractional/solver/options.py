"""The solver's options: their declarations, and the merging of the ways to give them."""

import math
import os
import re
import shlex
import textwrap
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import fields
from types import SimpleNamespace
from typing import Any, TypeVar

from pyomo.common.config import Bool, ConfigDict, ConfigValue
from pyomo.contrib.solver.common.config import AutoUpdateConfig, BranchAndBoundConfig

from ..core.errors import OptionError, unknown_option
from ..core.settings import CERTIFICATES, DECOMPOSITIONS, METHODS, Settings

_MOST_THREADS = 1024  # Gurobi's own limit
Solve = TypeVar("Solve", bound=Callable[..., Any])
_HELP = """Find the global optimum of the model's objective, prove it, and load the point.

An option may also be given in `options={{...}}`, in `options_string="a=1 b=2"` or in `solver.options`.
`tee`, `load_solutions` and `symbolic_solver_labels` mean what they do elsewhere in Pyomo.

Args:
    model: A ConcreteModel or a Block. Loading the solution is the only change that is made to it.
{options}
    auto_updates: Pyomo's switches for persistent solvers. They have no effect.

Returns:
{returns}

Raises:
    ModelError: The model or its data is invalid or unsupported. The message names the component.
    OptionError: An option is unknown, out of range or unsuited to the model.
    BackendError: An outside solver that the request needs is missing, unlicensed or failing.
"""
_ALIASES = {"timelimit": "time_limit", "mip_max_nodes": "node_limit"}


class _Rule:
    """A domain for Pyomo's ConfigValue that can say what it `wants`."""

    def __init__(
        self, wants: str, cast: Callable[[Any], Any], holds: Callable[[Any], bool] = lambda _: True
    ) -> None:
        self.wants = wants
        self._cast = cast
        self._holds = holds

    def __call__(self, given: Any) -> Any:
        try:
            value = self._cast(given)
        except (TypeError, ValueError, OverflowError):
            raise ValueError(f"it must be {self.wants}") from None
        if not self._holds(value):
            raise ValueError(f"it must be {self.wants}")
        return value

    def domain_name(self) -> str:
        return self.wants


def _one_of(*choices: str) -> _Rule:
    return _Rule("one of " + ", ".join(map(repr, choices)), str, lambda value: value in choices)


class _ProverName:
    """A prover that is registered later is one of the choices too."""

    def __call__(self, given: Any) -> Any:
        if given in CERTIFICATES:
            return given
        from ..shapes.quadratic import registry  # late, since it brings SciPy

        return _one_of("auto", *registry.by_name())(given)

    def domain_name(self) -> str:
        return _one_of(*CERTIFICATES).wants


def _whole(given: Any) -> int:
    if float(given) != int(float(given)):
        raise ValueError(given)
    return given if type(given) is int else int(float(given))


def _as_is(given: Any) -> Any:
    return given


_COUNT = _Rule("a whole number, at least 0", _whole, lambda value: value >= 0)
_GAP = _Rule("a finite number, at least 0", float, lambda value: 0 <= value < math.inf)
_FILE = _Rule(
    "a file's path in a folder that exists",
    os.fspath,
    lambda path: bool(path) and os.path.isdir(os.path.dirname(path) or ".") and not os.path.isdir(path),
)
_DECLARED: dict[str, tuple[Any, str]] = {
    "method": (_one_of(*METHODS), "How the best point is sought."),
    "certificate": (_ProverName(), "Which prover closes the gap."),
    "decomposition": (_one_of("auto", *DECOMPOSITIONS), "Which factors define the sign regions."),
    "subsolver": (
        _Rule("the name of a Pyomo solver", _as_is, lambda name: isinstance(name, str)),
        "Runs the region loop.",
    ),
    "fallback": (_one_of("scip", "none"), "What solves a model that has none of our shapes."),
    "use_gurobi": (Bool, "Whether Gurobi may take part."),
    "rel_gap": (_GAP, "The gap to prove, relative to the value."),
    "abs_gap": (_GAP, "A gap that also suffices, in the objective's units."),
    "time_limit": (
        _Rule("a number of seconds, at least 0", float, lambda value: value >= 0),
        "Seconds for the whole call.",
    ),
    "node_limit": (_COUNT, "Branch-and-bound nodes, over all provers."),
    "memory_limit": (
        _Rule("a positive number of MiB", float, lambda value: 0 < value < math.inf),
        "MiB for the provers.",
    ),
    "threads": (
        _Rule(f"a whole number from 0 to {_MOST_THREADS}", _whole, lambda value: 0 <= value <= _MOST_THREADS),
        "Cores for a long tree, and threads for Gurobi and for BLAS on large problems.",
    ),
    "pool_size": (
        _Rule("a whole number, at least 1", _whole, lambda value: value >= 1),
        "How many of the best different choices to return.",
    ),
    "seed": (_COUNT, "Seeds the random starts."),
    "warmstart": (Bool, "Also ascend from the variables' present values."),
    "certificate_file": (_FILE, "Where to save a proof that verify() can check."),
    "logfile": (_FILE, "Where to write the log."),
    "keepfiles": (Bool, "Without a logfile, keep the log in a temporary file."),
    "callback": (
        _Rule("a function of one argument", _as_is, callable),
        "Gets the progress; returns True to stop.",
    ),
    "executor": (
        _Rule("a concurrent.futures.Executor", _as_is, lambda value: isinstance(value, Executor)),
        "Runs batches of regions and subtrees.",
    ),
}
_DEFAULTS = vars(Settings()) | {"warmstart": False, "keepfiles": False, "fallback": "scip", "pool_size": 1}


def declared_config() -> BranchAndBoundConfig:
    """A subclass would declare every option again in each copy, which takes as long as a small solve."""
    config = BranchAndBoundConfig()
    for name, (domain, description) in _DECLARED.items():
        if name in config:
            del config[name]
        config.declare(name, ConfigValue(default=_DEFAULTS.get(name), domain=domain, description=description))
    # The persistent interface's switches. They have no effect, since every solve finds every change.
    switches = config.declare("auto_updates", ConfigDict(description="Accepted, and without effect."))
    for name, is_on in AutoUpdateConfig().items():
        switches.declare(name, ConfigValue(default=is_on, domain=Bool))
    return config


class Options(SimpleNamespace):
    """The checked value of each option, for one solve."""


def documented(returns: str) -> Callable[[Solve], Solve]:
    """Give an interface's `solve` its docstring, with the options as they are declared here."""

    def decorate(solve: Solve) -> Solve:
        options = [
            f"    {name}: {description} Default: {_DEFAULTS.get(name)!r}."
            + (f" It is {domain.domain_name()}." if hasattr(domain, "domain_name") else "")
            for name, (domain, description) in _DECLARED.items()
        ]
        wrapped = (textwrap.fill(line, 100, subsequent_indent="        ") for line in options)
        solve.__doc__ = _HELP.format(options="\n".join(wrapped), returns=textwrap.indent(returns, "    "))
        return solve

    return decorate


def chosen(base: BranchAndBoundConfig, *layers: Mapping[str, Any]) -> Options:
    """The values of `base`, with its own solver_options and then each layer applied."""
    return _completed(dict(base.items()) | _changes(base, layers))


def merged(base: BranchAndBoundConfig, *layers: Mapping[str, Any]) -> BranchAndBoundConfig:
    """The same as a copy of `base`, which is untouched."""
    config, changes = base(), _changes(base, layers)
    for name, value in vars(_completed(dict(base.items()) | changes)).items():
        if name in changes or (name in _DECLARED and base[name] is None):
            config[name] = value
    return config


def _changes(base: BranchAndBoundConfig, layers: Iterable[Mapping[str, Any]]) -> dict[str, Any]:
    changes: dict[str, Any] = {}
    for layer in (base.solver_options, *layers):
        _apply(base, layer, changes)
    return changes


def _completed(values: dict[str, Any]) -> Options:
    # An option may have been set to None, as in `config.rel_gap = None`.
    options = Options(**values | {name: _DEFAULTS.get(name) for name in _DECLARED if values[name] is None})
    if options.certificate == "gurobi" and not options.use_gurobi:
        raise OptionError("certificate='gurobi' contradicts use_gurobi=False; drop one of them.")
    return options


def settings_from(config: Options) -> Settings:
    return Settings(**{field.name: getattr(config, field.name) for field in fields(Settings)})


def parse_options_string(text: str) -> dict[str, str]:
    pairs = [word.partition("=") for word in shlex.split(re.sub(r"\s*=\s*", "=", text).replace("\\", "\\\\"))]
    for name, equals, _ in pairs:
        if not equals:
            raise OptionError(f"Cannot read {name!r} in the options string; write name=value.")
    return {name: value for name, _, value in pairs}


def _apply(config: BranchAndBoundConfig, layer: Any, changes: dict[str, Any]) -> None:
    if isinstance(layer, str):
        layer = parse_options_string(layer)
    if not isinstance(layer, Mapping):
        raise OptionError(f"Options must be a dict of names and values, not {type(layer).__name__}.")
    for nested in ("options", "solver_options", "options_string"):
        if layer.get(nested):
            _apply(config, layer[nested], changes)
    for given, value in layer.items():
        name = _ALIASES.get(given, given)
        if name in ("options", "solver_options", "options_string") or (value is None and given in _ALIASES):
            continue
        if not isinstance(name, str) or name not in config:
            raise unknown_option(given, [*config, "options", "options_string"])
        try:
            changes[name] = config.get(name)(value).value()
        except ValueError as error:
            cause = str(error).splitlines()[-1].strip()
            raise OptionError(f"Option {given}={value!r} is invalid: {cause}.") from None
