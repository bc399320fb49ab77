"""The engine's compiled parts and their data. Call them from Python or from a plugin's own `@kernel`."""

from pp_security.solver._balance import BEYOND, DOWN, UP, unbalanced
from pp_security.solver._equations import jacobian, mismatch, q_limit, q_weight, regulation_error
from pp_security.solver._linear import inertia
from pp_security.solver._lu import factorize, substitute, substitute_transposed
from pp_security.solver._newton import (
    LOWEST_VM_PU,
    Q_TOLERANCES,
    VM_TOLERANCE_PU,
    is_settled,
    newton,
    solve_persistently,
    solve_with_limits,
    switch_limits,
)
from pp_security.solver._outer.devices import AT_LIMIT, IN_BAND, OUT, STATUSES, Regulators
from pp_security.solver._outer.loop import review, solve_regulated
from pp_security.solver._pattern import slot
from pp_security.solver._system import (
    AT_MAX,
    AT_MIN,
    DEAD,
    PQ,
    PV,
    REF,
    Controls,
    Pattern,
    System,
    Work,
    at_limit,
    limit_kind,
    limit_side,
)

__all__ = [
    "AT_LIMIT",
    "AT_MAX",
    "AT_MIN",
    "BEYOND",
    "DEAD",
    "DOWN",
    "IN_BAND",
    "LOWEST_VM_PU",
    "OUT",
    "PQ",
    "PV",
    "Q_TOLERANCES",
    "REF",
    "STATUSES",
    "UP",
    "VM_TOLERANCE_PU",
    "Controls",
    "Pattern",
    "Regulators",
    "System",
    "Work",
    "at_limit",
    "factorize",
    "inertia",
    "is_settled",
    "jacobian",
    "limit_kind",
    "limit_side",
    "mismatch",
    "newton",
    "q_limit",
    "q_weight",
    "regulation_error",
    "review",
    "slot",
    "solve_persistently",
    "solve_regulated",
    "solve_with_limits",
    "substitute",
    "substitute_transposed",
    "switch_limits",
    "unbalanced",
]
