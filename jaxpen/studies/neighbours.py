"""Which cases are next to which."""

from typing import Any

import numpy as np

from .cases import Cases

# In a table, a case has two neighbours for each parameter that varies, within these limits.
_FEWEST, _MOST = 4, 12


class Neighbours:
    """On a grid, those one step away along an axis. In a table, the nearest."""

    def __init__(self, cases: Cases):
        self._cases = cases
        self._table_pairs = None if cases.is_grid else self._nearest_pairs()

    def of(self, sources: np.ndarray) -> np.ndarray:
        """Rows of a case and a neighbour, for every neighbour that `sources` marks."""
        if self._table_pairs is not None:
            return self._table_pairs[sources[self._table_pairs[:, 1]]]
        shape, numbers, pairs = self._cases.shape, np.flatnonzero(sources), []
        places = np.unravel_index(numbers, shape)
        # The rows of a table that is crossed with the grid are separate studies.
        for axis, (name, *_) in list(enumerate(self._cases.axes))[bool(self._cases.tabled) :]:
            values = self._cases.parameters[name]
            order = np.argsort(values, stable=True) if values.ndim == 1 else np.arange(len(values))
            rank, stride = np.argsort(order)[places[axis]], int(np.prod(shape[axis + 1 :]))
            for beside in (rank - 1, rank + 1):
                inside = (beside >= 0) & (beside < len(values))
                moved = (order[beside[inside]] - places[axis][inside]) * stride
                pairs.append(np.stack([numbers[inside] + moved, numbers[inside]], 1))
        return np.concatenate(pairs)

    def nearest(self, chosen: np.ndarray, among: np.ndarray) -> np.ndarray:
        points = self._points()
        return among[_tree(points[among]).query(points[chosen])[1]]

    def _points(self) -> np.ndarray:
        """The cases, with every parameter that varies scaled to its range."""
        columns = self._cases.take(np.arange(self._cases.size)).values()
        points = np.hstack([values.reshape(len(values), -1) for values in columns]).astype(float)
        points = np.nan_to_num(points, posinf=0, neginf=0)
        span = np.ptp(points, axis=0)
        return points[:, span > 0] / span[span > 0] if span.any() else points[:, :1]

    def _nearest_pairs(self) -> np.ndarray:
        points, size = self._points(), self._cases.size
        count = min(int(np.clip(2 * points.shape[1], _FEWEST, _MOST)) + 1, size)
        others = _tree(points).query(points, np.arange(count) + 1)[1].ravel()
        own = np.repeat(np.arange(size), count)
        # Made symmetric, or the cases of a tight cluster would have no neighbour outside it.
        codes = np.unique(
            np.r_[own * size + others, others * size + own][np.tile(own != others, 2)]
        )
        return np.stack(np.divmod(codes, size), 1)


def _tree(points: np.ndarray) -> Any:
    from scipy.spatial import KDTree  # Slow to import.

    return KDTree(points)
