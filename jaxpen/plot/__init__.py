"""Pictures, with Matplotlib. Each function draws on `ax`, or on new axes, and returns them."""

from ..tables.extras import require

require("matplotlib")

from .penalty_curves import error_term, penalty  # noqa: E402
from .runs import conditioning, convergence, hessian_error, landscape  # noqa: E402
from .studies import active_map, front, heatmap, lines, overview  # noqa: E402

__all__ = [
    "active_map",
    "conditioning",
    "convergence",
    "error_term",
    "front",
    "heatmap",
    "hessian_error",
    "landscape",
    "lines",
    "overview",
    "penalty",
]
