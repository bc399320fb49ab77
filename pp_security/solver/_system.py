"""The arrays that kernels work on.

Every node has two unknowns, `x[i] = (angle, magnitude)`, and two equations, whatever its kind. So an outage
or a limit changes values, and never the pattern. After the grid's nodes come control nodes, whose first
unknown is a tcsc's susceptance or the imbalance that an island's units share.

Such an island has no REF node. Its control node's equation holds the angle of a reference node, which stays
an ordinary one, with a P balance and Q limits. The same term, a spring that is slack at the solution, is
added to that P balance, so that the LU finds a pivot there without reordering.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numba.extending import register_jitable

# Kinds of node. The first equation balances P if kind >= PV, and else fixes the angle. The second balances Q
# if kind >= PQ, and else holds a voltage. AT_MIN and AT_MAX are PV nodes that sit at a Q limit.
DEAD, REF, PV, PQ, AT_MIN, AT_MAX = range(6)


# These serve Python, on arrays too, as well as kernels.
@register_jitable(inline="always")
def at_limit(kind: Any) -> Any:
    """Whether a node's sources sit at a Q limit."""
    return kind > PQ


@register_jitable(inline="always")
def limit_side(kind: Any) -> Any:
    """For a node `at_limit`: 0 at the lower one and 1 at the upper, as the columns of `q_limits`."""
    return kind - AT_MIN


@register_jitable(inline="always")
def limit_kind(side: Any) -> Any:
    """The kind of a node at its lower (0) or upper (1) Q limit."""
    return AT_MIN + side


class Pattern(NamedTuple):
    """Compressed rows of the admittance matrix and of its LU factors, which have a 2x2 block per entry."""

    y_start: np.ndarray
    y_column: np.ndarray
    y_diagonal: np.ndarray
    y_to_lu: np.ndarray
    lu_start: np.ndarray
    lu_column: np.ndarray
    lu_diagonal: np.ndarray


class Controls(NamedTuple):
    """The equations of the control nodes. All are empty for most grids."""

    series_nodes: np.ndarray  # (k, 3): control node, from, to
    series_settings: np.ndarray  # (k, 3): P into the to end; least and greatest susceptance
    series_stamped: np.ndarray  # (k,): the susceptance that `System.y` now holds
    slack_nodes: np.ndarray  # (k, 2): control node, and the reference node whose angle it holds
    # (m, 2): control node, and a unit's node. The ext_grids and gens come first, as in `Grid.sources`.
    share_nodes: np.ndarray
    shares: np.ndarray  # (m,): each unit's share of a further imbalance, as `mismatch` last found it
    slack_settings: np.ndarray = np.empty((0, 2))  # (k, 2): the reference's angle, and the spring's stiffness
    share_weights: np.ndarray = np.empty((0, 3))  # (m, 3): downwards, upwards, and beyond all limits
    share_room: np.ndarray = np.empty((0, 2))  # (m, 2): how far each unit can go down and up
    taken: np.ndarray = np.empty(0)  # (m,): what each unit gives of the imbalance


class System(NamedTuple):
    """The power-flow equations, in per unit."""

    pattern: Pattern
    controls: Controls
    y: np.ndarray  # the admittance matrix's entries
    power: np.ndarray  # (n, 3): the scheduled injection is power[0] + power[1] V + power[2] V²
    kind: np.ndarray
    vm_set: np.ndarray
    regulated: (
        np.ndarray
    )  # the node whose voltage a PV node holds: itself, but for an ssc or a remote control
    q_limits: np.ndarray  # (n, 2): the least and greatest Q of a PV node is q_limits + b_limits V²
    b_limits: np.ndarray
    releasable: np.ndarray  # whether a node at a limit may regain control
    weight: np.ndarray  # one over the tolerance of each node's equations
    # (n, 2), or empty if all are (1, 0): a PV node keeps droop[0] (V - vm_set) + droop[1] Q at zero
    droop: np.ndarray = np.empty((0, 2))

    def copy(self) -> System:
        """Equations of one's own to change or solve, on the same pattern."""
        controls = Controls(*(values.copy() for values in self.controls))
        return System(self.pattern, controls, *(values.copy() for values in self[2:]))


class Work(NamedTuple):
    """Scratch arrays. One thread uses one `Work` at a time."""

    v: np.ndarray  # complex voltages
    drawn: np.ndarray  # power that flows from each node into branches and shunts
    excess: np.ndarray  # drawn less scheduled: what the slack and the voltage sources supply
    residual: np.ndarray  # (n, 2)
    lu: np.ndarray  # (entries, 4): the Jacobian's blocks by rows, and then its factors
    place: np.ndarray
    releases: np.ndarray  # how often each node has left a limit
    start: np.ndarray = np.empty((0, 3))  # (n, 3): the point and the kinds to try again from

    @staticmethod
    def like(pattern: Pattern) -> Work:
        n = len(pattern.lu_diagonal)
        return Work(
            v=np.zeros(n, dtype=complex),
            drawn=np.zeros(n, dtype=complex),
            excess=np.zeros(n, dtype=complex),
            residual=np.zeros((n, 2)),
            lu=np.zeros((len(pattern.lu_column), 4)),
            place=np.zeros(n, dtype=np.uint32),
            releases=np.zeros(n, dtype=np.int8),
            start=np.zeros((n, 3)),
        )
