"""Newton power flow on a fixed sparse pattern. `kernels` has its compiled parts."""

from pp_security.solver import kernels
from pp_security.solver._compile import kernel
from pp_security.solver._linear import Factors, Jacobian
from pp_security.solver._solver import Solver

__all__ = ["Factors", "Jacobian", "Solver", "kernel", "kernels"]
