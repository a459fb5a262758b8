"""The transformation as Pyomo's factory knows it. What does the work is imported on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyomo.core import Transformation, TransformationFactory

from ..core.errors import OptionError, unknown_option

if TYPE_CHECKING:
    from .subproblems import RegionSubproblems

_MOST_REGIONS = 256  # by default; each is a block of Pyomo components


@TransformationFactory.register(
    "fractional.regions", doc="One concave subproblem for each sign region of a ratio."
)
class RegionTransformation(Transformation):
    """Deactivates the objective and adds the block `model.fractional_regions`, with region 0 active.

    Args:
        decomposition: The factors whose signs make the regions: "auto", "given", "eigen" or "ldl".
        max_regions: The most regions to build blocks for; 256 by default.

    Returns:
        From `apply_to`, the block; see `RegionSubproblems` for its methods.

    Raises:
        ModelError: The objective is not of the transform's shape, or the model is infeasible.
        OptionError: An option is unknown or invalid, or there are more than `max_regions` regions.
    """

    def _apply_to(
        self, model: Any, decomposition: str = "auto", max_regions: int = _MOST_REGIONS, **others: Any
    ) -> RegionSubproblems:
        for name in others:
            raise unknown_option(name, ("decomposition", "max_regions"))
        if not isinstance(max_regions, int) or max_regions < 1:
            raise OptionError(f"max_regions must be a positive integer, not {max_regions!r}.")
        from .plugin import transformed

        return transformed(model, decomposition, max_regions)
