"""The paper's finite-sample budget, from concentration constants that the user supplies."""

import math


def guaranteed_budget(
    *,
    rows: int,
    alpha: float,
    p: float,
    features: int,
    outcomes: int,
    beta: float,
    c: float,
    C: float,
    a: float,
    bias: float,
) -> float:
    """`(epsilon + bias * alpha^(min(1, 2/p) / features))^p`, which holds with confidence 1 - beta."""
    dimension = features + outcomes
    ratio = max(0.0, math.log(C / beta)) / (c * rows)
    if p == dimension / 2:
        joint = _borderline_radius(ratio, p, a)
    elif ratio > 1:
        joint = ratio ** (1 / a)
    else:
        joint = ratio ** (1 / max(2 * p, dimension))
    offset = bias * alpha ** (min(1.0, 2 / p) / features) if features else 0.0
    return float((joint / alpha ** (1 / p) + offset) ** p)


def _borderline_radius(ratio: float, p: float, a: float) -> float:
    """At p = d/2 the tail bound has no closed inverse: solve t / log(2 + 1/t) = sqrt(ratio)."""
    if math.sqrt(ratio) > 1 / math.log(3):
        return max(1.0, ratio ** (1 / a))
    low, high = 0.0, 1.0
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (middle, high) if middle / math.log(2 + 1 / middle) < math.sqrt(ratio) else (low, middle)
    return high ** (1 / p)
