"""Seeded random problems with recourse, risk, limits, concave terms and polytopes, and an explicit adversary.

Each loss comes with the same function in NumPy, so the adversary shares no code with drotrimm.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from instances import pick
from scipy import sparse
from scipy.optimize import linprog

NAMES = ("a", "b")
SLACKS = {"u": {"min": 0}, "v": {"min": 0}}


def up(values):
    return np.maximum(values, 0)


def custom(loss, constraints=None, **decisions):
    recourse = (
        {"recourse": {"decisions": SLACKS | decisions, "constraints": constraints}} if constraints else {}
    )
    return {"loss": loss, **recourse}


def shared_stock(s, t, a, b):
    """b is served first, since lacking it costs more."""
    return s + 0.1 * t + 5 * up(b - s) + 3 * up(a - up(s - up(b)) - t / 4)


# Each loss, and its value for decisions s and t at outcomes a and b.
LOSSES = [
    (
        custom("max(s - a, 4*(a - s)) + 2*min(a, 21) + abs(t - b)"),
        lambda s, t, a, b: np.maximum(s - a, 4 * (a - s)) + 2 * np.minimum(a, 21) + abs(t - b),
    ),
    (
        custom("s + t + 4*max(0, min(a + b, 1.5*a + 12) - s - t/2) - abs(b - 19)"),
        lambda s, t, a, b: s + t + 4 * up(np.minimum(a + b, 1.5 * a + 12) - s - t / 2) - abs(b - 19),
    ),
    (
        custom("abs(s - a) + 3*min(max(a - 22, 0), 4) + max(t - b, 2*(b - t))"),
        lambda s, t, a, b: abs(s - a) + 3 * np.clip(a - 22, 0, 4) + np.maximum(t - b, 2 * (b - t)),
    ),
    (
        custom("max(0, 50 - s*a/10 - t*b/10) + s + 1.2*t"),
        lambda s, t, a, b: up(50 - s * a / 10 - t * b / 10) + s + 1.2 * t,
    ),
    (custom("s + 2*t", None), lambda s, t, a, b: s + 2 * t + 0 * a),
    (
        custom(
            "s + 0.1*t + 3*u + 5*v",
            ["m + n <= s", "m + u + t/4 >= a", "n + v >= b"],
            m={"min": 0},
            n={"min": 0},
        ),
        shared_stock,
    ),
    (
        custom("s + t + 4*u - 0.5*v + min(b, 20)", ["u - v = a + b/2 - s - 1.1*t"]),
        lambda s, t, a, b: (
            s
            + t
            + np.maximum(4 * (a + b / 2 - s - 1.1 * t), 0.5 * (a + b / 2 - s - 1.1 * t))
            + np.minimum(b, 20)
        ),
    ),
    (
        custom(
            "2*s + t + u + 3*v + abs(w - 2)",
            ["s*a/10 + u + v >= 30 + b - t/2", "w >= 3"],
            u={"min": 0, "max": 5},
            w={},
        ),
        lambda s, t, a, b: (
            2 * s + t + 1 + up(30 + b - t / 2 - s * a / 10) + 2 * up(25 + b - t / 2 - s * a / 10)
        ),
    ),
]
LIMITS = [
    ("a + b - s - t", lambda s, t, a, b: a + b - s - t),
    ("max(a - s, 0) + max(b - t, 0)", lambda s, t, a, b: up(a - s) + up(b - t)),
    ("min(a, 24) - s", lambda s, t, a, b: np.minimum(a, 24) - s),
]


@dataclass
class Instance:
    """`criteria` has the objective and then each limit, as (function, weight of the CVaR, tail)."""

    table: dict
    spec: dict
    criteria: list
    box: np.ndarray
    walls: list

    def worst(self, result, place=0, steps=13):
        """The worst case for the result's decision, over a grid of outcomes and the result's own atoms."""
        (loss, weight, tail), ambiguity = self.criteria[place], self.spec["ambiguity"]
        atoms = (result.limits[place - 1] if place else result).worst_case.atoms
        z, y = self.table["z"], np.column_stack([self.table[name] for name in NAMES])
        axes = [[*np.linspace(5, 35, steps), -40, 90, *ends[np.isfinite(ends)]] for ends in self.box]
        ends = np.vstack(
            [list(itertools.product(*axes)), y, [list(each.outcomes.values()) for each in atoms]]
        )
        inside = ((ends >= self.box[:, 0]) & (ends <= self.box[:, 1])).all(axis=1)
        ends = ends[inside & np.all([ends @ line <= end + 1e-7 for line, end in self.walls], axis=0)]
        scale = np.array([ambiguity["scale"][name] for name in NAMES])
        moves = np.linalg.norm((ends - y[:, None]) / scale, float(ambiguity["norm"]), axis=2)
        costs = moves ** ambiguity["p"] + np.abs(z - self.spec["context"]["z"])[:, None] ** ambiguity["p"]
        values = np.tile(loss(*result.decision.values(), *ends.T), len(y))
        # Each row sends weight to each end twice over: into the tail, and outside it.
        caps = sparse.hstack([sparse.kron(sparse.eye(len(y)), np.ones((1, len(ends))))] * 2)
        # An end very far away takes almost no weight, so it counts by the budget that it takes.
        costs, total = np.tile(costs.ravel(), 2), result.budget.total
        near = (costs <= 1e5) | (ambiguity["p"] > 1)
        sizes = np.where(near, 1.0, 1 / np.maximum(costs, 1))
        best = linprog(
            -np.append((1 - weight + weight / tail) * values, (1 - weight) * values) * sizes,
            sparse.vstack([caps.multiply(near), sparse.csr_matrix(costs * sizes)]),
            [*np.full(len(y), 1 / result.mass), total + 1e-9 * (1 + total)],
            np.kron(np.eye(2), np.ones(len(values))) * near,
            [tail, 1 - tail],
            options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
        )
        return -best.fun


def random_instance(seed, linear=False, rows=None):
    """With `linear`, Pyomo's linear program covers it."""
    random = np.random.default_rng(seed)
    z = random.normal(size=rows or int(random.integers(6, 16)))
    y = 20 + 2 * z[:, None] + random.uniform(1, 4, 2) * random.normal(size=(len(z), 2))
    z, y = (z.round(), y.round()) if random.random() < 0.3 else (z, y)
    problem, loss = LOSSES[random.integers(len(LOSSES))]
    whole = bool(random.random() < 0.2)
    decisions = {"s": {"min": 0, "max": 90, "integer": whole}, "t": {"min": 0, "max": 60}}
    problem = problem | {"type": "custom", "outcomes": list(NAMES), "decisions": decisions}
    tail, weight = pick(random, (1, 0), (1, 0), (0.3, 0.5), (0.1, 1))
    problem |= {"risk": {"tail": tail, "weight": weight}} if weight else {}
    criteria, limits = [(loss, weight, tail)], []
    for place in random.permutation(len(LIMITS))[
        : max(pick(random, 0, 0, 1, 2), problem["loss"] == "s + 2*t")
    ]:
        limits.append(
            {"of": LIMITS[place][0], "tail": pick(random, 0.2, 0.5, 1), "at_most": pick(random, 3, 9, 40)}
        )
        criteria.append((LIMITS[place][1], 1, limits[-1]["tail"]))
    ambiguity = {
        "p": 1 if linear else pick(random, 1, 1, 1.5, 2, 2, 3),
        "norm": pick(random, 1, 1, "inf", *([] if linear else [2, 2])),
        "alpha": pick(random, "sqrt", 0, 0.37, 1),
        "budget": {"excess": pick(random, 0, 0.001, 0.05, 0.4, 2)},
        "scale": {"z": 1, "a": 2.5, "b": pick(random, 1, 4)},
    }
    box, walls, context = np.array([[-np.inf, np.inf]] * 2), [], {"z": 0.3}
    if random.random() < 0.3:
        box = np.column_stack([y.min(axis=0) - 1, y.max(axis=0) + pick(random, 3, np.inf)])
        ambiguity["support"] = {
            name: {"min": low, "max": high} for name, (low, high) in zip(NAMES, box, strict=True)
        }
    if random.random() < 0.4:
        for line in pick(random, [(1, 1)], [(1, 1), (-0.9, 1)], [(-1, -2)]):
            walls.append((line, float(np.ceil((y @ line).max()))))
        ambiguity["support_constraints"] = [f"{u}*a + {v}*b <= {end}" for (u, v), end in walls]
    if random.random() < 0.12:
        box[0, 0] = float(np.median(y[:, 0]))
        context["a"] = {"min": box[0, 0]}
    spec = {"problem": problem | {"limits": limits}, "context": context, "ambiguity": ambiguity}
    return Instance({"z": z, "a": y[:, 0], "b": y[:, 1]}, spec, criteria, box, walls)
