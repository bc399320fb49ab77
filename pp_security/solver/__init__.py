"""Newton power flow on a fixed sparse pattern. `kernels` has its compiled parts."""

from pp_security.solver import kernels
from pp_security.solver._compile import kernel
from pp_security.solver._linear import Factors, Jacobian
from pp_security.solver._solver import Solver
from pp_security.solver._waiting import compiling_ahead

__all__ = ["Factors", "Jacobian", "Solver", "compiling_ahead", "kernel", "kernels"]
