"""The stock simulator and an order's cost on a path, against a shelf that is kept unit by unit."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog

from drocli.data import Calendar
from drocli.inventory import Positions, Replay, Supply, Terms, needs
from drocli.solvers import HingeModels, HingeProblems, HingeSums

STEPS = 14


def supply_of(**given):
    usual = dict.fromkeys(("backorder", "holding", "order_every"), 1) | {"shelf_life": np.inf, "high": np.inf}
    usual |= dict.fromkeys(("waits", "lead_is_calendar", "shelf_is_calendar"), False) | {
        "order_days": [True] * 7
    }
    terms = Terms(**{name: np.array([(usual | given).get(name, 0)]) for name in Terms.__dataclass_fields__})
    return Supply.of(terms, Calendar("", 1), np.arange(40))


def shelf(deliveries, demand, life, waits):
    """`deliveries` are (step, units, tag). For each step: left, short at once, owed, and the tags that
    expire.
    """
    units, backlog, steps = [], 0, []
    for step, wanted in enumerate(demand):
        for arrival, count, tag in sorted(deliveries, key=lambda each: (each[0], each[2] == "new")):
            units += [(arrival, tag)] * count * int(max(arrival, 0) == step and arrival + life > step)
        short, missing = (
            min(wanted, max(0, backlog + wanted - len(units))),
            max(0, backlog + wanted - len(units)),
        )
        units, backlog = units[backlog + wanted :], missing * waits
        expired = [tag for arrival, tag in units if arrival + life - 1 <= step]
        units = units[len(expired) :]
        steps.append((len(units), short, missing, expired))
    return steps


def random_case(seed):
    random = np.random.default_rng(seed)
    life, waits = random.choice([1, 2, 3, 5, np.inf, np.inf]), bool(random.integers(2))
    lines = [
        (-1, int(random.integers(12)), "old"),
        *((int(random.integers(5)), int(random.integers(9)), "old") for _ in range(2)),
    ]
    at = Positions.holding(np.array([0]), 10, np.array([float(lines[0][1])]))
    at = at.with_lines(
        10 + np.array([[each[0] for each in lines]]), np.array([[each[1] for each in lines]]), False
    )
    return random, life, waits, lines, at, random.poisson(3, STEPS)


@pytest.mark.parametrize("seed", range(40))
def test_a_replay_agrees_with_the_shelf(seed):
    random, life, waits, lines, at, demand = random_case(seed)
    lead, delays, orders = (
        int(random.integers(3)),
        random.integers(3, size=STEPS),
        random.integers(7, size=STEPS),
    )
    supply = supply_of(shelf_life=life, waits=waits, lead_time=lead, order_every=2)
    replay = Replay(supply, at, at.due, demand[None] * 1.0, delays[None]).run(
        lambda _, now: orders[None, now.steps - 10]
    )
    lines += [(step + lead + delays[step], orders[step], "old") for step in range(0, STEPS - lead, 2)]
    left, short, owed, expired = zip(*shelf(lines, demand, life, waits), strict=True)
    found = [each[0, 0].tolist() for each in (replay.left, replay.short, replay.owed, replay.waste)]
    assert found == [list(left), list(short), list(owed), list(map(len, expired))]


@pytest.mark.parametrize("seed", range(120))
def test_the_hinges_give_what_an_order_costs_in_its_window(seed):
    random, life, waits, lines, at, demand = random_case(seed)
    # Where goods expire, a delivery that overtakes an older one is not priced exactly.
    start = (
        int(random.integers(5))
        if np.isinf(life)
        else max(each[0] for each in lines) + int(random.integers(2))
    )
    end, (h, b, w) = start + int(random.integers(1, 5)), random.uniform(0.5, 5, (3, 1))
    window = np.array([[10 + start]]), np.array([[10 + end]])
    found = needs(
        supply_of(shelf_life=life, waits=waits),
        at,
        demand[None, None] * 1.0,
        at.due[:, None],
        *window,
        end - start,
    )
    for order in (0, 1, 4, 9, 25):
        steps = shelf([*lines, (start, order, "new")], demand, life, waits)
        cost = sum(h * left + b * owed for left, _, owed, _ in steps[start:end]) + w * sum(
            each[3].count("new") for each in steps
        )
        assert found.losses(h, b, w).at(np.array([order]))[0] == pytest.approx(cost)


def test_an_open_order_is_drawn_given_that_it_has_not_come():
    supply = replace(supply_of(), delays=np.array([[0] * 50 + [2] * 30 + [6] * 20]))
    arrivals = supply.draw_arrivals(np.array([0]), np.array([[20, 9, 1]]), np.full((1, 3), 10), 2000, 0)[0]
    assert arrivals.mean(axis=0) == pytest.approx([21.8, 9 + (2 * 30 + 6 * 20) / 50, 11.8], abs=0.02)
    assert abs(np.corrcoef(arrivals.T)[np.triu_indices(3, 1)]).max() < 0.03


@pytest.mark.parametrize("excess", [0, 0.01, 0.3])
@pytest.mark.parametrize("seed", range(3))
def test_a_sum_of_hinges_has_the_optimum_of_its_linear_program(seed, excess):
    """The dual program, with a variable for each hinge of each row."""
    random, (rows, hinges, mass) = np.random.default_rng(seed), (12, 3, 5)
    shape, one = (1, rows, hinges), np.ones(1)
    slopes = random.uniform(0, 3, (2, *shape)) * (random.random((2, *shape)) < 0.7)
    sums, distances = (
        HingeSums(random.normal(8, 5, shape), *slopes, random.uniform(0, 4, (1, rows))),
        random.random((1, rows)),
    )
    models = HingeModels(2 * one, 5 * one, 0 * one, np.inf * one, 0 * one, 0 * one, 1.5 * one)
    [order], [cost] = HingeProblems(models, sums, distances, mass).minimize(excess * one)
    # The variables are the order, the price, the level, each row's surplus and each hinge's cost.
    each, kinks = np.eye(rows * hinges), sums.kinks.ravel()
    matrix = [
        np.column_stack([s.ravel(), np.zeros((len(each), 2 + rows)), -each]) for s in (sums.over, -sums.under)
    ]
    matrix.append(
        np.column_stack(
            [np.zeros(rows), -distances[0], -np.ones(rows), -np.eye(rows), np.eye(rows).repeat(hinges, 1)]
        )
    )
    rhs = np.concatenate([sums.over.ravel() * kinks, -sums.under.ravel() * kinks, -sums.constant[0]])
    objective = [0, np.sort(distances[0])[:mass].mean() + excess, 1, *[1 / mass] * rows, *[0] * len(each)]
    bounds = [(0, None), (7.5, None), (None, None), *[(0, None)] * (rows + len(each))]
    assert cost == pytest.approx(linprog(objective, np.vstack(matrix), rhs, bounds=bounds).fun, rel=1e-7)
    assert cost == pytest.approx(
        linprog(objective, np.vstack(matrix), rhs, bounds=[(order, order), *bounds[1:]]).fun, rel=1e-7
    )
