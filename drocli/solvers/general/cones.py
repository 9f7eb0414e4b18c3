"""Norms and powers, written into a program for many rows at once."""

import numpy as np

from drocli.model import (
    Ints,
)
from drocli.solvers.backends.program import Cone, Program


def free(program: Program, *shape: int) -> Ints:
    return program.variables(int(np.prod(shape)), lower=-np.inf).reshape(shape)


def bound_norms(program: Program, bounds: Ints, vectors: Ints, norm: float) -> None:
    """Require the norm of each line of `vectors` to be at most its bound."""
    count, size = vectors.shape
    if norm == 2 and size > 1:
        program.cones += [Cone(tuple(line)) for line in np.column_stack([bounds, vectors]).tolist()]
        return
    summed = norm == 1 and size > 1
    sizes = program.variables(vectors.size) if summed else bounds.repeat(size)
    for sign in (1.0, -1.0):
        rows = program.rows(np.zeros(vectors.size))
        program.put(rows, sizes, 1.0)
        program.put(rows, vectors.ravel(), sign)
    if summed:
        totals = program.rows(np.zeros(count))
        program.put(totals, bounds, 1.0)
        program.put(totals.repeat(size), sizes, -1.0)


def bound_products(
    program: Program, first: Ints, second: Ints, power: float, least: Ints, factor: float
) -> None:
    """Require `first^power * second^(1 - power) >= factor * least`, line by line."""
    count = len(first)
    # A rotated second-order cone solves more surely than a power cone.
    square = power == 0.5
    scaled, rows = program.variables(count), program.rows(np.zeros(count), equal=True)
    program.put(rows, scaled, 1.0)
    program.put(rows, least, -factor * (2 if square else 1))
    if square:
        pair = free(program, 2, count)
        for side, sign in zip(pair, (1.0, -1.0), strict=True):
            rows = program.rows(np.zeros(count), equal=True)
            program.put(rows, side, 1.0)
            program.put(rows, first, -1.0)
            program.put(rows, second, -sign)
        first, second = pair
    lines = np.column_stack([first, second, scaled]).tolist()
    program.cones += [Cone(tuple(line), None if square else power) for line in lines]
