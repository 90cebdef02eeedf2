"""The one description of a place where a model jumps or bends."""

import dataclasses
import math

from .._graph import Loops, Node, Var


@dataclasses.dataclass(frozen=True)
class Switch:
    """An operation that jumps or bends, in each of its elements and each step of its `loops`.

    Attributes:
        signal: A variable beside the operation that is zero on the switch or, if it is `periodic`,
            a whole number.
        side: It tells the two sides apart, if the signal's sign does not, as for a sort's gaps.
        moved_by: The keys of the parameters that move it, where a `Program` has listed it.
        idle_at_the_end: Whether its loop's last step has no effect, and so has no row.
    """

    signal: Var
    loops: Loops
    node: Node
    jumps: bool
    periodic: bool = False
    side: Var | None = None
    moved_by: frozenset[str] = frozenset()
    idle_at_the_end: bool = False

    @property
    def size(self) -> int:
        """Its rows."""
        steps = math.prod(loop.length for loop in self.loops)
        return self.signal.size * (steps - self.idle_at_the_end)

    @property
    def line(self) -> str:
        return self.node.source.line

    @property
    def in_solver(self) -> bool:
        """As an event or a jump in a vector field is."""
        return self.node.source.in_solver

    def but(self, **changes: object) -> "Switch":
        return dataclasses.replace(self, **changes)
