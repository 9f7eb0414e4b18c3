"""Seeded random problems over the whole range of specs."""

import copy
import re

import numpy as np


def pick(random, *options):
    return options[random.integers(len(options))]


def random_table(random, rows, outcomes):
    z = random.normal(size=(rows, 2))
    y = 20 + 4 * z[:, :1] + random.uniform(1, 8, outcomes) * random.normal(size=(rows, outcomes))
    if random.random() < 0.4:
        z, y = z.round(0), y.round(0)
    table = {"a": z[:, 0], "b": 100 * z[:, 1], "kind": random.choice(["u", "v", "w"], rows).tolist()}
    table["kind"][:3] = ["u", "v", "w"]
    return table | {f"y{j + 1}": y[:, j] for j in range(outcomes)}


def random_problem(random, kind, names, whole):
    problem = {"type": kind, "outcomes": names}
    if kind == "newsvendor":
        problem |= {
            "holding": pick(random, 1, 0.3, 12),
            "backorder": {n: pick(random, 1, 4, 9) for n in names},
        }
        limit = " + ".join(names) + f" <= {17.3 * len(names)}"
        return (
            problem
            | pick(random, {}, {}, {"min": 45}, {"max": 19.5}, {"constraints": [limit]})
            | {"integer": whole}
        )
    if kind == "portfolio":
        problem |= {"tail": pick(random, 0.05, 0.5, 1), "return_weight": pick(random, 0, 0.1, 1)}
        trading = {"previous": {"y1": 1}, "trading_cost": 0.5, "max_turnover": 0.9}
        discrete = pick(random, {"max_holdings": 1}, {"min_position": 0.3, "min": -0.4}) if whole else {}
        return problem | pick(random, {}, {"min": -0.3}, trading) | discrete
    losses = (
        "max(5*(s - y1), 2*(y1 - s), 3*(y1 - s) - 10) - 0.5*y1 + abs(t - 2)",
        "max(0, 50 - s*y1/10 - t*y2/10) + s + 2*t",
        "3*s - 5*min(s, y1) + abs(y2 - t)",
        "max(y1 + y2 - s, 0) * 4 + s + abs(y2 - t)",
    )
    decisions = {"s": {"min": 0, "max": 60, "integer": whole}, "t": {"min": 0, "max": 30}}
    return problem | {"decisions": decisions, "loss": pick(random, *losses)}


def random_case(seed, linear=False, rows=None):
    """A table and a spec. With `linear`, the paper's linear program covers it."""
    random = np.random.default_rng(seed)
    kind = pick(random, "newsvendor", "portfolio", "custom")
    count = {"newsvendor": pick(random, 1, 1, 2, 3), "portfolio": pick(random, 2, 4), "custom": 2}[kind]
    names = [f"y{j + 1}" for j in range(count)]
    table = random_table(random, rows or int(random.integers(6, 40)), count)
    contexts = (
        {"a": 0.3, "b": -20},
        {"a": {"min": 0}, "kind": ["u", "v"]},
        {"kind": "u"},
        {"a": 1, "kind": "v"},
        {},
    )
    spec = {
        "problem": random_problem(random, kind, names, whole=bool(random.random() < 0.2)),
        "context": dict(pick(random, *contexts)),
        "method": pick(random, *["drotrimm"] * 6, "knn", "knn-dro", "knn-robust"),
        "ambiguity": {
            "p": 1 if linear else pick(random, 1, 1, 1.3, 2, 2, 3),
            "norm": pick(random, 1, 1, "inf", *([] if linear else [2, 2])),
            "alpha": pick(
                random, "auto", "sqrt", 0, 0.37, 1, {"kernel": {"shape": "gaussian", "bandwidth": 0.8}}
            ),
            "budget": {"excess": pick(random, 0, 0.001, 0.05, 0.4, 5)},
            "scale": pick(random, "standard", "standard", "none", {"y1": 2.5}),
        },
    }
    extra = pick(random, "", "", "", "support", "event", "region")
    if extra == "support":
        ends = {name: {"min": table[name].min() - 1, "max": table[name].max() + 3} for name in names}
        spec["ambiguity"]["support"] = {
            name: pick(random, each, {"min": each["min"]}) for name, each in ends.items()
        }
    elif extra == "event":
        spec["context"]["y1"] = pick(random, {"min": 21}, {"min": 15, "max": 22})
    elif extra == "region":
        ball = {"ball": {"center": {"a": 0.5, "b": -20}, "radius": 1.5}}
        polytope = {"constraints": ["a + b/100 <= 0.9", "b >= -70"]}
        spec["region"] = pick(random, ball, polytope, ball | polytope)
    return table, spec


def badly_scaled_case(seed):
    """A large p, a tiny excess or a box: what an interior-point solver finds hardest."""
    (table, spec), random = random_case(seed), np.random.default_rng(seed + 7)
    spec["method"], ambiguity = "drotrimm", spec["ambiguity"]
    ambiguity["p"] = pick(random, 1.1, 1.3, 2, 2, 3, 4)
    ambiguity["budget"] = {"excess": pick(random, 1e-5, 0.001, 0.05, 0.4, 5)}
    if random.random() < 0.7:
        ends = {n: (table[n].min() - 1, table[n].max() + 3) for n in spec["problem"]["outcomes"]}
        ambiguity["support"] = {
            name: pick(random, {"min": low, "max": high}, {"min": low}) for name, (low, high) in ends.items()
        }
    return table, spec


def with_huge_limits(spec, size, seed):
    """Two specs that differ only in limits of this size, which the first leaves out or keeps modest."""
    random, plain, huge = np.random.default_rng(seed), copy.deepcopy(spec), copy.deepcopy(spec)
    problem, names = huge["problem"], spec["problem"]["outcomes"]

    def sometimes():
        return random.random() < 0.6

    decisions = list(problem.get("decisions", names))
    if sometimes():
        problem["constraints"] = [*problem.get("constraints", []), f"{' + '.join(decisions[:2])} <= {size}"]
    if problem["type"] == "newsvendor":
        problem.setdefault("max", size)
    elif problem["type"] == "custom":
        for name in decisions:
            del plain["problem"]["decisions"][name]["max"]
            problem["decisions"][name]["max"] = size
    elif sometimes():
        holdings = pick(random, {}, {"max_holdings": 2}, {"min_position": 0.2})
        plain["problem"] |= {"min": -30, "max": 30} | holdings
        problem |= {"min": -size, "max": size} | holdings
    if "max_turnover" in problem and sometimes():
        del plain["problem"]["max_turnover"]
        problem["max_turnover"] = size
    if sometimes():
        given = spec["ambiguity"].get("support", {})
        huge["ambiguity"]["support"] = {n: {"min": -size, "max": size} | given.get(n, {}) for n in names}
    for value in huge["context"].values():
        if isinstance(value, dict):
            value.setdefault("max", size)
    if region := huge.get("region"):
        region["constraints"] = [*region.get("constraints", []), f"a - b <= {size}"]
        region.setdefault("ball", {"center": {"a": 0, "b": 0}, "radius": size})
    return plain, huge


def with_parameters(problem, seed, count):
    """The problem with some of its numbers replaced by names, and each name's values in `count` rows.

    The first row has the problem's own numbers. Later ones may be 0 or of the other sign, and so not valid.
    """
    random, columns = np.random.default_rng(seed), {}

    def named(number):
        if columns and random.random() < 0.5:
            return number
        factors = [pick(random, 0, -1, 1, 2, *random.uniform(0.6, 1.2, 20)) for _ in range(count - 1)]
        name = f"k{len(columns)}"
        columns[name] = [float(number), *(round(float(float(number) * each), 3) + 0.0 for each in factors)]
        return name

    def changed(node):
        if isinstance(node, dict):
            return {key: changed(node[key]) for key in node}
        if isinstance(node, list):
            return list(map(changed, node))
        if isinstance(node, str):
            return re.sub(r"\b\d+(\.\d+)?\b", lambda found: named(found[0]), node)
        return node if isinstance(node, bool) else named(node)

    return changed(problem), columns
