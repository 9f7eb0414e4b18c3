"""The extreme rays of a cone, by the double description method."""

import numpy as np

from drocli.model import Flags, Floats

# A sum this small against its own terms is 0. The test does not depend on any variable's unit.
CANCELLED = 1e-10
# The lists on the way may be this many times longer than the final one.
DETOUR = 3
CELLS_AT_ONCE = 4_000_000


def extreme_rays(signed: Flags, lines: Floats, equal: Flags, most: int) -> Floats | None:
    """The rays of `{z: z[signed] >= 0, lines @ z >= 0, or = 0 where equal}`; None if more than `most`.

    A direction that the cone holds both ways is listed as two rays.
    """
    identity = np.eye(len(signed))
    rays, free = identity[signed], identity[~signed]
    # For each ray, which of the constraints so far hold with equality.
    tight = rays[:, signed] == 0
    for place in np.argsort(~equal, kind="stable"):
        line = lines[place]
        heights, slopes = _products(rays, line), _products(free, line)
        if slopes.any():
            pivot = int(np.abs(slopes).argmax())
            step, others = free[pivot] / slopes[pivot], np.arange(len(free)) != pivot
            rays = _sum(rays, -heights[:, None] * step)
            free = _sum(free[others], -slopes[others, None] * step)
            if not equal[place]:
                rays = np.vstack([rays, step])
                tight = np.vstack([tight, np.ones(tight.shape[1], dtype=bool)])
                tight = np.column_stack([tight, np.arange(len(rays)) < len(rays) - 1])
            continue
        above, below = _neighbours(tight, heights, np.linalg.matrix_rank(rays) if len(rays) else 0)
        between = _sum(heights[above, None] * rays[below], -heights[below, None] * rays[above])
        kept = heights == 0 if equal[place] else heights >= 0
        tight = np.column_stack([tight, heights == 0])
        shared = tight[above] & tight[below]
        shared[:, -1] = True
        rays, tight = np.vstack([rays[kept], between]), np.vstack([tight[kept], shared])
        if len(rays) > DETOUR * most + len(signed):
            return None
    return np.vstack([rays, free, -free]) if len(rays) <= most else None


def _products(vectors: Floats, line: Floats) -> Floats:
    values = vectors @ line
    return np.where(np.abs(values) <= CANCELLED * (np.abs(vectors) @ np.abs(line)), 0.0, values)


def _sum(first: Floats, second: Floats) -> Floats:
    """Each sum, with what cancels set to exactly 0, and its largest entry near 1."""
    total = first + second
    total[np.abs(total) <= CANCELLED * np.abs(first)] = 0.0
    return np.ldexp(total, -np.frexp(np.abs(total).max(axis=1, keepdims=True))[1])


def _neighbours(tight: Flags, heights: Floats, dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of rays on opposite sides that span an edge: no third ray is tight wherever both are."""
    above, below = np.flatnonzero(heights > 0), np.flatnonzero(heights < 0)
    marks = tight.astype(np.float32)
    first, second = np.nonzero(marks[above] @ marks[below].T >= dimension - 2)
    above, below = above[first], below[second]
    edges, step = np.zeros(len(above), dtype=bool), CELLS_AT_ONCE // max(1, *tight.shape)
    for start in range(0, len(above), step):
        part = slice(start, start + step)
        missed = (marks[above[part]] * marks[below[part]]) @ (1 - marks).T
        edges[part] = (missed == 0).sum(axis=1) == 2
    return above[edges], below[edges]
