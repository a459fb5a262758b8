"""Pictures of a solve. They need matplotlib: pip install "pyomo-fractional[plot]"."""

from typing import Any

import numpy as np

from .core.arrays import Array
from .core.errors import BackendError, ModelError
from .transformation.outlines import region_outlines

__all__ = ["plot_progress", "plot_region_values", "plot_regions"]

_PADDING = 1.1  # keeps the lines off the frame
_MOST_BARS = 32  # more leave no room for their labels
_BEST, _OTHER = "tab:red", "tab:blue"
_MOST_SIGNS = 12  # that fit under a bar


def plot_progress(results: Any, axes: Any = None) -> Any:
    """Draw the best value and the proved bound over time.

    Args:
        results: What `solve` returned, on either interface.
        axes: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ModelError: The results are not regioncheck's.
        BackendError: A figure is needed, and matplotlib is missing.
    """
    history = _details(results).history
    axes = _axes(axes)
    times = [progress.time for progress in history]
    for name, label, colour in (("value", "best value", _BEST), ("bound", "proved bound", _OTHER)):
        line = np.array([getattr(progress, name) for progress in history], dtype=float)
        line[np.isinf(line)] = np.nan
        axes.step(times, line, ".-", where="post", color=colour, label=label)
    values = np.array([progress.value for progress in history if progress.value is not None])
    if len(values) and np.isfinite(history[-1].bound):
        # The first bounds are crude, and would flatten all that follows.
        last = values[-1]
        bound = history[-1].bound
        span = max(abs(last - values[0]), 2 * abs(bound - last), 0.1 * abs(last)) or 1.0
        axes.set_ylim(last - _PADDING * span, last + _PADDING * span)
    axes.set(xlabel="seconds", ylabel="objective", title=f"Final gap {history[-1].gap:.1e}")
    axes.set_xlim(left=0)
    axes.legend()
    return axes


def plot_region_values(results: Any, axes: Any = None) -> Any:
    """The value reached in each region that was visited, best first. `method="fast"` visits all.

    Args:
        results: What `solve` returned, on either interface.
        axes: Matplotlib axes; by default those of a new figure.

    Returns:
        The axes.

    Raises:
        ModelError: The results are not regioncheck's, or the solve entered no region.
        BackendError: A figure is needed, and matplotlib is missing.
    """
    details = _details(results)
    if not details.region_values:
        raise ModelError("These results hold no regions: the solve ended without entering any.")
    maximised = _is_maximised(results)
    ranked = sorted(details.region_values.items(), key=lambda item: item[1], reverse=maximised)
    labels = [label for label, _ in ranked]
    values = [value for _, value in ranked]
    axes = _axes(axes)
    if len(ranked) <= _MOST_BARS and max(map(len, labels)) <= _MOST_SIGNS:
        axes.bar(range(len(values)), values, color=[_BEST] + [_OTHER] * (len(values) - 1))
        axes.set_xticks(range(len(values)), ["\n".join(_typeset(label)) for label in labels], linespacing=0.7)
        axes.set_xlabel("signs of the factors, first on top")
    else:
        axes.plot(np.arange(len(values)) + 1, values, ".", color=_OTHER)
        axes.plot(1, values[0], "o", color=_BEST)
        axes.set_xlabel("regions, best first")
    axes.set(ylabel="objective", title=f"Value in each of {len(values):,} regions")
    return axes


def plot_regions(model: Any, axes: Any = None, decomposition: str = "auto") -> Any:
    """The feasible set cut into its regions, with a star at the variables' present values.

    A model of two variables is drawn in their plane, with contours of the objective. Any other
    must have a numerator of two factors, and is drawn in the plane of the factors.

    Args:
        model: A model that `regioncheck` can read. It is not changed.
        axes: Matplotlib axes; by default those of a new figure.
        decomposition: The factors whose signs make the regions: "auto", "given", "eigen" or "ldl".

    Returns:
        The axes. Their title says so if there are more regions than were drawn.

    Raises:
        ModelError: The set is empty or unbounded, or cannot be drawn in a plane.
        OptionError: The decomposition is unknown, or does not suit the numerator.
        BackendError: A figure is needed, and matplotlib is missing.
    """
    picture = region_outlines(model, decomposition)
    axes = _axes(axes)
    for number, (signs, corners) in enumerate(picture.outlines.items()):
        axes.fill(*corners.T, facecolor=f"C{number % 10}", edgecolor="black", linewidth=0.8, alpha=0.3)
        axes.annotate(_typeset(signs), _centre(corners), ha="center", va="center", size=15)
    if picture.heights is not None:
        contours = axes.contour(*picture.heights, levels=8, colors="0.35", linewidths=0.6)
        axes.clabel(contours, fontsize=7)
    title = "Sign regions of the feasible set"
    if not picture.is_complete:
        title = f"Only the first {len(picture.outlines)} sign regions of the feasible set"
    if picture.point is not None:
        axes.plot(*picture.point, "*", color=_BEST, markersize=16, clip_on=False)
        title += f"; \N{BLACK STAR} {picture.value:.5g}"
    axes.use_sticky_edges = False
    axes.margins(0.06)
    axes.set(xlabel=picture.names[0], ylabel=picture.names[1], title=title)
    return axes


def _is_maximised(results: Any) -> bool:
    """Results that were stored without `extra_info.sense` are of the classic interface."""
    sense = getattr(results.extra_info, "sense", None) or results.problem.sense
    return str(sense) == "maximize"


def _typeset(signs: str) -> str:
    return signs.replace("-", "\N{MINUS SIGN}")


def _centre(corners: Array) -> Array:
    following = np.roll(corners, -1, axis=0)
    areas = corners[:, 0] * following[:, 1] - corners[:, 1] * following[:, 0]
    if abs(areas.sum()) <= 1e-9 * np.abs(areas).sum():  # the polygon is a line
        return corners.mean(axis=0)
    return areas @ (corners + following) / (3 * areas.sum())


def _details(results: Any) -> Any:
    details: Any = getattr(results, "extra_info", None)
    if not hasattr(details, "history"):
        raise ModelError(f"Expected the results of a solve by regioncheck, not {type(results).__name__}.")
    return details


def _axes(axes: Any) -> Any:
    if axes is not None:
        return axes
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise BackendError('Pictures need matplotlib: pip install "pyomo-fractional[plot]".') from error
    return pyplot.subplots(layout="constrained")[1]
