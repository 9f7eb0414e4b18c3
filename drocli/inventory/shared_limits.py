"""Orders cut back to limits that several series share, at the least rise in their total worst-case cost.

Each series' cost is convex in its number of packs, so the line through two neighbouring numbers lies below
it at every other. A mixed-integer program over such lines gives a lower bound. Lines are added at its
answer until the two agree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from drocli.data import Inputs
from drocli.errors import InfeasibleError, InputError, SolverError, listing, shown
from drocli.inventory.stock_file import Stock
from drocli.model import Flags, Floats, Ints
from drocli.names import Names, fold
from drocli.problems import stated
from drocli.solvers import HingeModels

# An order of any amount is cut back in this many steps.
STEPS = 2000
GAP = 1e-4
MAX_ROUNDS = 40


@dataclass(eq=False)
class SharedRule:
    """`use @ orders <= at_most`, with a use for each planned series."""

    label: str
    use: Floats
    at_most: float


def shared_rules(inputs: Inputs, series: Ints, stock: Stock) -> list[SharedRule]:
    """A series without a value for what a limit counts gets an error in `stock`."""
    problem, dataset, rules = inputs.spec.problem, inputs.dataset, []
    for limit in problem.shared_limits or []:
        name = fold(limit.use)
        usual = 1.0 if name == "units" else stated(problem, name) if name in ("price", "cost") else np.nan
        if name not in stock.amounts and np.isnan(usual):
            raise InputError(
                f"problem.shared_limits counts {shown(limit.use)}, which is no column of the stock file.\n"
                "Add it there, with each series' amount for one unit; or use: units."
            )
        use = np.nan_to_num(stock.amounts.get(name, np.full(len(series), np.nan)), nan=usual)
        for index in np.flatnonzero(np.isnan(use)).tolist():
            stock.errors.setdefault(
                index, InputError(f"the stock file has no {limit.use} for this series.\nFill it in.")
            )
        columns = [Names(inputs.spec.data.group_by, "group column").index(each) for each in limit.per]
        keys = [
            tuple(f"{dataset.groups[j].name}={dataset.series[each].key[j]}" for j in columns)
            for each in series
        ]
        places = {key: index for index, key in enumerate(dict.fromkeys(keys))}
        own = np.array([places[key] for key in keys])
        for key, index in places.items():
            label = f"{limit.use} at most {limit.at_most:g}" + f" for {', '.join(key)}" * bool(key)
            rules.append(SharedRule(label, np.nan_to_num(use) * (own == index), limit.at_most))
    return rules


def within_limits(
    orders: Floats, items: HingeModels, rules: list[SharedRule], cost_of: Callable[[Floats], Floats]
) -> Floats:
    """`orders` are the best without the limits. No use is negative, so no order ever rises."""
    broken = [rule for rule in rules if rule.use @ orders > rule.at_most]
    if not broken:
        return orders
    smallest = items.in_packs(np.maximum(items.low, items.min_nonzero), True)
    least = np.where(items.low > 0, smallest, 0.0)
    if hopeless := [rule.label for rule in broken if rule.use @ least > rule.at_most]:
        raise InfeasibleError(
            f"the smallest orders allowed break the shared limit {listing(hopeless)}.\n"
            "Raise it, or lower problem.min."
        )
    step = np.where(items.pack > 0, items.pack, np.where(orders > smallest, orders - smallest, 1.0) / STEPS)
    tops = np.round((orders - smallest) / step).clip(0)
    free = np.array([rule.use for rule in broken]).any(axis=0) & (orders > 0)
    program = _CutBack(smallest, step, tops, (items.low <= 0) & (smallest > 0), free, orders, cost_of)
    return program.solved(broken)


@dataclass(eq=False)
class _CutBack:
    """An order is `on * smallest + count * step`, with `count <= on * top`. An `optional` one can be off."""

    smallest: Floats
    step: Floats
    tops: Floats
    optional: Flags
    free: Flags
    orders: Floats
    cost_of: Callable[[Floats], Floats]

    def _line(self, counts: Floats) -> tuple[Floats, Floats]:
        """The intercept and slope, in steps, of the line through the costs at `counts` and one more."""
        here, beyond = (self.cost_of(self.smallest + each * self.step) for each in (counts, counts + 1))
        return here - (beyond - here) * counts, beyond - here

    def solved(self, rules: list[SharedRule]) -> Floats:
        from scipy.optimize import Bounds, LinearConstraint, milp
        from scipy.sparse import diags, hstack

        count, idle, best = len(self.step), self.cost_of(np.zeros(len(self.step))), self.cost_of(self.orders)
        unit, zero, one = (
            max(float((idle - best)[self.free].mean()), 1e-12),
            diags(np.zeros(count)),
            diags(np.ones(count)),
        )
        sizes = np.array([max(rule.use @ self.orders, 1e-300) for rule in rules])
        uses, room = (
            np.array([rule.use for rule in rules]) / sizes[:, None],
            np.array([r.at_most for r in rules]) / sizes,
        )
        # The solver's tolerance is absolute, so the limits are scaled up until it is far below one step.
        limits = [
            LinearConstraint(
                1e6 * np.hstack([uses * self.step, uses * self.smallest, 0 * uses]), ub=1e6 * room
            )
        ]
        limits.append(LinearConstraint(hstack([one, -diags(self.tops), zero]), ub=0.0))
        is_on = np.where(self.free, ~self.optional, (self.orders > 0) | ~self.optional)
        lower = np.concatenate([self.tops * ~self.free, is_on, np.full(count, -np.inf)])
        upper = np.concatenate([self.tops, is_on | self.free, np.full(count, np.inf)])
        guesses = [np.floor(share * self.tops) for share in np.linspace(0, 0.999, 9)]
        for _ in range(MAX_ROUNDS):
            for intercept, slope in map(self._line, guesses):
                line = hstack([diags(-slope / unit), diags((idle - intercept) / unit), one])
                limits.append(LinearConstraint(line, lb=(idle - best) / unit))
            kinds = np.repeat([1, 1, 0], count)
            answer = milp(
                1 - kinds,
                integrality=kinds,
                bounds=Bounds(lower, upper),
                constraints=limits,
                options={"mip_rel_gap": GAP},
            )
            if not answer.success:
                break
            counts, on = answer.x[:count].round(), answer.x[count : 2 * count].round()
            orders = np.where(
                self.free, np.minimum(on * self.smallest + counts * self.step, self.orders), self.orders
            )
            rise = (self.cost_of(orders) - best).sum() / unit
            if rise - answer.fun <= GAP * rise + 1e-6 and (uses @ orders <= room + 1e-9).all():
                return orders
            guesses = [counts, (counts - 1).clip(0)]
        raise SolverError(
            "the orders could not be fitted to the shared limits.\nUse packs or whole units, or fewer limits."
        )
