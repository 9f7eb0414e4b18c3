"""A support that linear constraints cut out of the box."""

from dataclasses import dataclass, field

import numpy as np

from drocli.errors import InfeasibleError, InputError
from drocli.model import Floats, ScaledRegion, Transport, length
from drocli.solvers.projection import project

ROUNDING = 1e-9


@dataclass(eq=False)
class Walls:
    """`lines @ y <= ends`. A constraint on the outcomes has the user's words as its label."""

    lines: Floats
    ends: Floats
    labels: tuple[str, ...]

    def rooms(self, outcomes: Floats) -> Floats:
        """Shape (rows, walls); negative beyond a wall."""
        return self.ends - outcomes @ self.lines.T

    def broken(
        self, outcomes: Floats, tolerance: float = ROUNDING, spread: Floats | float = 0.0
    ) -> np.ndarray:
        """Shape (rows, walls). The tolerance is relative to the size of each wall's terms."""
        return self.rooms(outcomes) < -tolerance * ((np.abs(outcomes) + spread) @ np.abs(self.lines).T)


@dataclass(eq=False)
class WalledTransport(Transport):
    """Moves must also end inside `walls`. Only the general engine can price them."""

    walls: Walls = field(kw_only=True)

    @property
    def boxed(self) -> bool:  # type: ignore[override]
        return True

    def clip(self, outcomes: Floats) -> Floats:
        """The nearest points of the support."""
        inside = np.clip(outcomes, self.low, self.high)
        if (beyond := self.walls.broken(inside).any(axis=1)).any():
            inside[beyond] = self._nearest(np.where(self.scale > 0, outcomes, inside)[beyond])
        return inside

    def _nearest(self, outcomes: Floats) -> Floats:
        walls, moving, centre = walls_of(self), np.flatnonzero(self.scale > 0), outcomes[0]
        normals = walls.lines[:, moving] * self.scale[moving]
        sizes, rooms = length(normals, np.inf), walls.rooms(centre)
        stuck = InputError(
            "no outcomes meet ambiguity.support_constraints together with the support and the context.\n"
            "Widen one of them."
        )
        if walls.broken(outcomes)[:, sizes == 0].any():
            raise stuck
        lines, ends = -normals[sizes > 0] / sizes[sizes > 0, None], -rooms[sizes > 0] / sizes[sizes > 0]
        region = ScaledRegion(moving.tolist(), lines, ends, np.arange(0), np.zeros(0), 0.0, self.norm)
        nearest = outcomes.copy()
        try:
            steps = project((outcomes - centre)[:, moving] / self.scale[moving], region)
        except InfeasibleError:
            raise stuck from None
        nearest[:, moving] = centre[moving] + steps * self.scale[moving]
        return np.clip(nearest, self.low, self.high)


def walls_of(transport: Transport) -> Walls:
    """Every side of the support: the box's, then the constraints."""
    unit, tops, bottoms = (
        np.eye(len(transport.scale)),
        np.isfinite(transport.high),
        np.isfinite(transport.low),
    )
    lines, ends = [unit[tops], -unit[bottoms]], [transport.high[tops], -transport.low[bottoms]]
    labels = ("",) * int(tops.sum() + bottoms.sum())
    if isinstance(transport, WalledTransport):
        lines, ends = [*lines, transport.walls.lines], [*ends, transport.walls.ends]
        labels += transport.walls.labels
    return Walls(np.vstack(lines), np.concatenate(ends), labels)
