"""What moving outcomes costs, and the most that a row gains by moving at a given price.

On a piece with slopes a, a row gains `max over z of (a * scale).z - price * ||z||^p`, where z is its move
in scaled units. With no box, and L the dual norm of `a * scale`, that is

    p = 1:  0, provided that price >= L
    p > 1:  phi(q) * L^q / price^(q - 1),  where 1/p + 1/q = 1

`outcomes` has shape (rows, outcomes), `slopes` (pieces, outcomes), and gains (pieces, rows) or (pieces, 1).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from drocli.errors import InfeasibleError, InputError
from drocli.model.arrays import DUAL_NORM, Flags, Floats, Ints, length, reciprocal
from drocli.model.contexts import ScaledRegion


@dataclass(eq=False)
class SupportConstraints:
    """`matrix @ y <= rhs`. A constraint on the outcomes has the user's words as its label."""

    matrix: Floats
    rhs: Floats
    labels: tuple[str, ...]

    def slacks(self, outcomes: Floats) -> Floats:
        """Shape (rows, constraints); negative where one is broken."""
        return self.rhs - outcomes @ self.matrix.T

    def broken(self, outcomes: Floats, tolerance: float = 1e-9, spread: Floats | float = 0.0) -> Flags:
        """Shape (rows, constraints). The tolerance is relative to the size of each one's terms."""
        return self.slacks(outcomes) < -tolerance * ((np.abs(outcomes) + spread) @ np.abs(self.matrix).T)


@dataclass(eq=False)
class Transport:
    """A move dy costs `||dy/scale||^p` and must end inside the box `low..high`.

    With a `radius`, moves are free but no longer than it (or than the way to the box).
    An outcome whose scale is 0 cannot move.
    """

    p: float
    norm: float
    scale: Floats
    low: Floats
    high: Floats
    radius: float | None = None

    def over(self, outcomes: Ints) -> "Transport":
        if len(outcomes) == len(self.scale) and outcomes.tolist() == list(range(len(outcomes))):
            return self
        return replace(self, scale=self.scale[outcomes], low=self.low[outcomes], high=self.high[outcomes])

    @cached_property
    def boxed(self) -> bool:
        return any(map(math.isfinite, self.low.tolist() + self.high.tolist()))

    @cached_property
    def separable(self) -> bool:
        """Whether each outcome's move is priced on its own, which keeps a box compact."""
        return self.radius is None and self.p == 1 and (self.norm == 1 or len(self.scale) == 1)

    @cached_property
    def frozen(self) -> bool:
        """Whether no outcome can move.

        In the inf-norm a row that must move one outcome into the box moves its others that far for free.
        """
        return self.radius == 0 and not (self.boxed and self.norm == np.inf and len(self.scale) > 1)

    @cached_property
    def row_by_row(self) -> bool:
        """Whether each row needs multipliers of its own for the box."""
        return self.boxed and not self.separable and not self.frozen

    @property
    def curved(self) -> bool:
        """Whether pricing a move takes a cone rather than linear constraints."""
        return (self.radius is None and self.p > 1) or (self.norm == 2 and len(self.scale) > 1)

    @cached_property
    def additive(self) -> bool:
        """Whether the gains of separate blocks add up."""
        if self.radius is None:
            return self.norm == self.p
        return self.frozen or (self.norm == np.inf and self.radius > 0)

    @property
    def gain_factor(self) -> float:
        """The paper's phi(q)."""
        q = self.p / (self.p - 1)
        return float(np.exp((q - 1) * np.log(q - 1) - q * np.log(q)))

    @cached_property
    def weights(self) -> Floats:
        """The scaled length of a step of 1 in each outcome."""
        return reciprocal(self.scale)

    def cost(self, moves: Floats) -> Floats:
        lengths = length(moves * self.weights, self.norm)
        return lengths if self.p == 1 else lengths**self.p

    def clip(self, outcomes: Floats) -> Floats:
        return np.clip(outcomes, self.low, self.high) if self.boxed else outcomes

    def entry_cost(self, outcomes: Floats) -> Floats:
        """The cost of each row's shortest move into the box."""
        return self.cost(self.clip(outcomes) - outcomes) if self.boxed else np.zeros(outcomes.shape[:-1])

    def rooms(self, outcomes: Floats) -> tuple[Floats, Floats]:
        """How far each row may move up and down, in scaled units; negative beyond that side."""
        unit = np.where(self.scale > 0, self.scale, 1.0)
        return (self.high - outcomes) / unit, (outcomes - self.low) / unit

    def support(self) -> SupportConstraints:
        """Every side of the support, as linear constraints."""
        identity, tops, bottoms = np.eye(len(self.scale)), np.isfinite(self.high), np.isfinite(self.low)
        rhs = np.concatenate([self.high[tops], -self.low[bottoms]])
        return SupportConstraints(np.vstack([identity[tops], -identity[bottoms]]), rhs, ("",) * len(rhs))

    def open_sides(self, slopes: Floats) -> Flags:
        """Whether the box has no side in the direction that each slope points in."""
        return np.where(slopes > 0, np.isinf(self.high), np.isinf(self.low))

    def least_price(self, slopes: Floats) -> float:
        """The price below which moving outcomes would gain without limit."""
        if self.radius is not None or self.p > 1:
            return 0.0
        steep = slopes * self.scale
        if self.boxed:
            steep = steep * self.open_sides(slopes)
        return float(length(steep, DUAL_NORM[self.norm]).max())

    def gains(self, slopes: Floats, outcomes: Floats, price: float) -> Floats | None:
        """The gains, or None if all are 0. A row's move into the box is not charged: its distance has it."""
        if self.frozen or (self.radius is None and self.p == 1 and not self.boxed):
            return None
        steep = slopes * self.scale
        if self.row_by_row:
            return np.array([self._gain_in_box(each, outcomes, price) for each in steep])
        if self.boxed:
            up, down = (np.where(np.isinf(room), 0.0, room) for room in self.rooms(outcomes))
            return np.maximum(steep - price, 0) @ up.T + np.maximum(-steep - price, 0) @ down.T
        steepness = length(steep, DUAL_NORM[self.norm])[:, None]
        if self.radius is not None:
            return self.radius * steepness
        return steepness * best_distance(steepness, price, self.p) * (1 - 1 / self.p)

    def _gain_in_box(self, steep: Floats, outcomes: Floats, price: float) -> Floats:
        move = self.best_move(steep, outcomes, price)
        if self.radius is not None:
            return move @ steep
        spent, way_in = (length(each, self.norm) ** self.p for each in (move, self.entry(outcomes)))
        return move @ steep - price * (spent - way_in)

    def entry(self, outcomes: Floats) -> Floats:
        """Each row's shortest move into the box, in scaled units."""
        up, down = self.rooms(outcomes)
        return np.clip(0.0, -down, up)

    def best_move(self, steep: Floats, outcomes: Floats, price: float) -> Floats:
        """Each row's scaled move that gains most on a piece whose scaled slopes are `steep`."""
        up, down = self.rooms(outcomes)
        search = self._greedy_move if self.norm == 1 or len(steep) == 1 else self._bisected_move
        return search(steep, -down, up, self.entry(outcomes), price)

    def _greedy_move(self, steep: Floats, low: Floats, high: Floats, entry: Floats, price: float) -> Floats:
        """In the 1-norm, the steepest outcome moves first, until it meets the box."""
        size = np.abs(steep)
        farthest = (
            best_distance(size, price, self.p) if self.radius is None else np.full(len(steep), self.radius)
        )
        move, used = entry.copy(), length(entry, 1)
        for j in np.argsort(-size):
            room = high[:, j] - entry[:, j] if steep[j] > 0 else entry[:, j] - low[:, j]
            step = np.clip(farthest[j] - used, 0, room) * (size[j] > 0)
            move[:, j] += np.sign(steep[j]) * step
            used = used + step
        return move

    def _bisected_move(self, steep: Floats, low: Floats, high: Floats, entry: Floats, price: float) -> Floats:
        """In the other norms the best move is `clip(t * direction)`; bisect on log t."""
        direction = steep if self.norm == 2 else np.sign(steep)
        ahead = np.where(steep > 0, high, -low)
        least = length(entry, self.norm)
        start = least if self.norm == np.inf else 0.0
        short, far = np.full(len(low), -40.0), np.full(len(low), 40.0)
        for _ in range(58):
            middle = (short + far) / 2
            t = start + np.exp(middle)
            size = length(np.clip(t[:, None] * direction, low, high), self.norm)
            if self.radius is not None:
                onward = size <= np.maximum(self.radius, least)
            else:
                rise = size / t if self.norm == 2 else (t[:, None] < ahead) @ np.abs(steep)
                with np.errstate(over="ignore"):
                    onward = rise > price * self.p * size ** (self.p - 1) * (1 + 1e-13)
            short, far = np.where(onward, middle, short), np.where(onward, far, middle)
        return np.clip((start + np.exp(short))[:, None] * direction, low, high)


@dataclass(eq=False)
class PolytopeTransport(Transport):
    """Moves must also end within `constraints`, which makes the loss a general one.

    `project` gives the nearest points of a region, which takes more than NumPy.
    """

    constraints: SupportConstraints = field(kw_only=True)
    project: Callable[[Floats, ScaledRegion], Floats] = field(kw_only=True)

    def support(self) -> SupportConstraints:
        box, own = super().support(), self.constraints
        return SupportConstraints(
            np.vstack([box.matrix, own.matrix]), np.append(box.rhs, own.rhs), box.labels + own.labels
        )

    @property
    def boxed(self) -> bool:  # type: ignore[override]
        return True

    def clip(self, outcomes: Floats) -> Floats:
        """The nearest points of the support."""
        inside = np.clip(outcomes, self.low, self.high)
        if (beyond := self.constraints.broken(inside).any(axis=1)).any():
            inside[beyond] = self._nearest(np.where(self.scale > 0, outcomes, inside)[beyond])
        return inside

    def _nearest(self, outcomes: Floats) -> Floats:
        support, moving, centre = self.support(), np.flatnonzero(self.scale > 0), outcomes[0]
        normals = support.matrix[:, moving] * self.scale[moving]
        sizes, slacks = length(normals, np.inf), support.slacks(centre)
        empty_support = InputError(
            "no outcomes meet ambiguity.support_constraints together with the support and the context.\n"
            "Widen one of them."
        )
        if support.broken(outcomes)[:, sizes == 0].any():
            raise empty_support
        matrix, rhs = -normals[sizes > 0] / sizes[sizes > 0, None], -slacks[sizes > 0] / sizes[sizes > 0]
        region = ScaledRegion(moving.tolist(), matrix, rhs, np.arange(0), np.zeros(0), 0.0, self.norm)
        nearest = outcomes.copy()
        try:
            steps = self.project((outcomes - centre)[:, moving] / self.scale[moving], region)
        except InfeasibleError:
            raise empty_support from None
        nearest[:, moving] = centre[moving] + steps * self.scale[moving]
        return np.clip(nearest, self.low, self.high)


def best_distance(steepness: Floats, price: float, p: float) -> Floats:
    """For p above 1, the t that maximises `steepness * t - price * t^p`."""
    with np.errstate(over="ignore"):
        return np.minimum((steepness / (p * max(price, 1e-300))) ** (1 / (p - 1)), 1e100)
