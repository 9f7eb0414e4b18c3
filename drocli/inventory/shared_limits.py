"""Limits that several series' orders share: a budget or a truck, and a supplier's minimum.

The orders are moved within them at the least rise in their total worst-case cost. Each series' cost is convex
in its number of packs, so the line through two neighbouring numbers lies below it at every other. A
mixed-integer program over such lines gives a lower bound, and lines are added at its answer until the two
agree.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from drocli.data import Inputs
from drocli.errors import InfeasibleError, SolverError, listing
from drocli.inventory.terms import Stock, Terms
from drocli.model import Floats, Ints
from drocli.names import Names, fold
from drocli.solvers import HingeModels

# An order of any amount is moved in this many steps.
STEPS = 2000
GAP = 1e-4
MAX_ROUNDS = 40
# To reach a minimum, no item gets more than this many times its share by sales, unless it sells that soon.
MAX_SHARE_OF_TOP_UP = 3

Costs = Callable[[Floats], Floats]


@dataclass(eq=False)
class SharedLimit:
    """`use @ orders` is at most `at_most`, and it is 0 or at least `at_least`. There is a use for each
    series.
    """

    label: str
    use: Floats
    at_most: float = np.inf
    at_least: float = 0.0

    def is_broken_by(self, orders: Floats) -> bool:
        total = self.use @ orders
        return bool(total > self.at_most or 0 < total < self.at_least * (1 - 1e-9))


def lots_of(terms: Terms) -> HingeModels:
    """The orders that the terms allow."""
    ones = np.ones(len(terms))
    return HingeModels(ones, ones, terms.low, terms.high, terms.pack, terms.min_order, ones)


def limits_for(limits: list[SharedLimit], series: Ints) -> list[SharedLimit]:
    """As they bear on these series alone."""
    return [replace(each, use=each.use[series]) for each in limits if each.use[series].any()]


def read_shared_limits(inputs: Inputs, stock: Stock) -> list[SharedLimit]:
    """The spec's limits, one for each bound and each group of series that it holds for."""
    count, limits = len(stock.terms), []
    for limit in inputs.spec.problem.shared_limits or []:
        keys = list(zip(*(_labels(inputs, stock, each) for each in limit.per), strict=True)) or [()] * count
        groups = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        own = np.array([groups[key] for key in keys])
        for (key, index), kind in itertools.product(groups.items(), ("at_most", "at_least")):
            bound = getattr(limit, kind)
            if isinstance(bound, str):
                bound = np.fmax.reduce(stock.numbers[fold(bound)][own == index])
            if bound is not None and not np.isnan(bound) and (bound > 0 or kind == "at_most"):
                label = f"{limit.use} {kind.replace('_', ' ')} {bound:g}" + (
                    f" for {', '.join(key)}" if key else ""
                )
                limits.append(
                    SharedLimit(label, stock.numbers[fold(limit.use)] * (own == index), **{kind: bound})
                )
    return limits


def _labels(inputs: Inputs, stock: Stock, name: str) -> list[str]:
    """Each series' value of a group column, or of a column of the stock file, as `name=value`."""
    dataset = inputs.dataset
    columns = stock.labels | {
        group.name: [each.key[j] for each in dataset.series] for j, group in enumerate(dataset.groups)
    }
    name = Names(columns, "group column or column of the stock file").spelled(name)
    return [f"{name}={label}" for label in columns[name]]


def in_proportion(orders: Floats, terms: Terms, limits: list[SharedLimit], sales: Floats) -> Floats:
    """A buyer's rule of thumb, for orders of shape (candidates, series).

    An order of at least half a minimum is topped up in proportion to the `sales`, and a smaller one is put
    off. Orders beyond a limit are all cut by the same share.
    """
    lots = lots_of(terms)
    for limit in sorted(limits, key=lambda each: -each.at_least):
        total, member = (orders @ limit.use)[:, None], limit.use > 0
        if limit.at_least:
            shares = np.where(sales @ limit.use > 0, sales, orders) * member
            added = (limit.at_least - total).clip(0) * shares / (shares @ limit.use)[:, None].clip(1e-300)
            raised = np.where(added > 0, lots.allowed_near((orders + added).clip(max=lots.high))[1], orders)
            reached = (2 * total >= limit.at_least) & (
                (raised @ limit.use)[:, None] >= limit.at_least * (1 - 1e-9)
            )
            orders = np.where(reached, raised, orders * ~member)
        else:
            cut = lots.allowed_near(orders * limit.at_most / total.clip(1e-300).clip(limit.at_most))[0]
            orders = np.where(member & (total > limit.at_most), cut, orders)
    return orders


def within_limits(
    wished: Floats,
    lots: HingeModels,
    limits: list[SharedLimit],
    costs_of: Callable[[Ints], Costs],
    sales: Floats,
    soon: float = np.inf,
) -> Floats:
    """`wished` are the best orders without the limits. `costs_of(index)` gives those series' cost functions.

    A minimum is topped up with items that sell: `sales` are a step's, and `soon` is a number of steps.
    """
    from scipy.sparse.csgraph import connected_components

    orders, active = wished.copy(), list[SharedLimit]()
    while broken := [each for each in limits if each not in active and each.is_broken_by(orders)]:
        active += broken
        members = np.array([each.use > 0 for each in active], dtype=np.float32)
        components = connected_components(members @ members.T)[1]
        for component in np.unique(components[-len(broken) :]):
            index = np.flatnonzero(members[components == component].any(axis=0))
            own = limits_for(list(itertools.compress(active, components == component)), index)
            largest = _largest_orders(wished[index], lots.take(index), own, sales[index], soon)
            orders[index] = _cheapest(wished[index], largest, lots.take(index), own, costs_of(index))
    return orders


def _largest_orders(
    wished: Floats, lots: HingeModels, limits: list[SharedLimit], sales: Floats, soon: float
) -> Floats:
    """No use is negative, so an order rises only to reach a minimum."""
    largest = wished
    for limit in (each for each in limits if each.at_least and sales @ each.use > 0):
        steps = max(MAX_SHARE_OF_TOP_UP * limit.at_least / float(sales @ limit.use), soon)
        most = np.minimum(wished + min(steps, 1e15) * sales, limit.at_least / limit.use.clip(1e-100))
        raised = lots.allowed_near(most.clip(lots.low, lots.high))[1]
        largest = np.where((limit.use > 0) & (sales > 0), np.maximum(largest, raised), largest)
    return largest


def _cheapest(
    wished: Floats, largest: Floats, lots: HingeModels, limits: list[SharedLimit], costs: Costs
) -> Floats:
    """An order is `on * smallest + count * step`. The variables are the counts, the switches `on`, the rises
    in cost, and for each limit a switch that says whether anything is ordered under it.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp
    from scipy.sparse import csr_matrix, diags, hstack

    smallest = lots.in_packs(np.maximum(lots.low, lots.min_nonzero), True)
    least = np.where(lots.low > 0, smallest, 0.0)
    if hopeless := [each.label for each in limits if each.use @ least > each.at_most]:
        raise InfeasibleError(
            f"the smallest orders allowed break the shared limit {listing(hopeless)}.\n"
            "Raise it, or lower problem.min."
        )
    step = np.where(largest > smallest, largest - smallest, 1.0) / STEPS
    # The order wished for must be one of the steps.
    step = np.where(
        wished - smallest > step,
        (wished - smallest) / np.ceil((wished - smallest) / step - 1e-6).clip(1),
        step,
    )
    step = np.where(lots.pack > 0, lots.pack, step)
    tops, n, m = np.ceil((largest - smallest) / step - 1e-6).clip(0), len(wished), len(limits)
    idle, best, optional = costs(np.zeros(n)), costs(wished), (lots.low <= 0) & (smallest > 0)
    unit = max(float((idle - best)[wished > 0].mean()), 1e-6 * float(best.mean()), 1e-12)
    zero, one, none = csr_matrix((n, n)), diags(np.ones(n)), csr_matrix((n, m))
    # The solver's tolerance is absolute, so the limits are scaled up until it is far below one step.
    sizes = np.array([max(each.use @ wished, each.at_least, 1e-300) for each in limits]) / 1e6
    uses = np.array([each.use for each in limits]) / sizes[:, None]
    at_least, at_most = (
        np.array([getattr(each, key) for each in limits]) / sizes for key in ("at_least", "at_most")
    )
    totals = np.hstack([uses * step, uses * smallest, 0 * uses])
    constraints = [
        LinearConstraint(np.hstack([totals, -np.diag(at_least)]), lb=0.0),
        LinearConstraint(np.hstack([totals, -np.diag(np.minimum(at_most, uses @ (largest + step)))]), ub=0.0),
        LinearConstraint(hstack([one, -diags(tops), zero, none]), ub=0.0),
    ]
    lower = np.concatenate([np.zeros(n), ~optional, np.full(n, -np.inf), at_least == 0])
    upper = np.concatenate([tops, ~optional | (largest > 0), np.full(n, np.inf), np.ones(m)])
    kinds, sections = (
        np.repeat([1, 1, 0, 1], [n, n, n, m]),
        np.floor((wished - smallest).clip(0) / step + 1e-6),
    )
    guesses = [np.floor(share * sections) for share in np.linspace(0, 0.999, 9 if not at_least.all() else 2)]
    guesses += [
        sections + np.floor(share * (tops - sections)) for share in (0, 0.1, 0.3, 0.999) if at_least.any()
    ]
    for _ in range(MAX_ROUNDS):
        for counts in guesses:
            here, beyond = (costs(smallest + each * step) for each in (counts, counts + 1))
            slope = beyond - here
            line = hstack([diags(-slope / unit), diags((idle - here + slope * counts) / unit), one, none])
            constraints.append(LinearConstraint(line, lb=(idle - best) / unit))
        answer = milp(
            1 - kinds,
            integrality=kinds,
            bounds=Bounds(lower, upper),
            constraints=constraints,
            options={"mip_rel_gap": GAP},
        )
        if answer.status == 2 and least.any():
            raise InfeasibleError(
                "no orders meet problem.min and the shared limit "
                f"{listing([each.label for each in limits])}.\nLoosen one of them."
            )
        if not answer.success:
            break
        counts, on = answer.x[:n].round(), answer.x[n : 2 * n].round()
        orders = np.minimum(on * smallest + counts * step, largest)
        rise, totals = (costs(orders) - best).sum() / unit, uses @ orders
        is_allowed = (totals <= at_most + 1e-3) & ((totals == 0) | (totals >= at_least - 1e-3))
        if rise - answer.fun <= GAP * rise + 1e-6 and is_allowed.all():
            return orders
        guesses = [counts, (counts - 1).clip(0)]
    raise SolverError(
        "the orders could not be fitted to the shared limits.\nUse packs or whole units, or fewer limits."
    )
