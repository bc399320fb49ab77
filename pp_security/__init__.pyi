# For editors and type checkers. At run time most of these names load on first use, and the studies arrive
# through the registry. tests/release/test_public_api.py keeps this file in step with both.

from typing import TYPE_CHECKING, Any

from pp_security import cases as cases
from pp_security._version import __version__ as __version__
from pp_security.errors import ConvergenceError as ConvergenceError
from pp_security.errors import DataError as DataError
from pp_security.errors import FileError as FileError
from pp_security.errors import OptionError as OptionError
from pp_security.errors import PluginError as PluginError
from pp_security.errors import SecurityError as SecurityError
from pp_security.errors import SecurityWarning as SecurityWarning
from pp_security.errors import UnsupportedError as UnsupportedError
from pp_security.flow import FlowOptions as FlowOptions
from pp_security.grid import Grid as Grid
from pp_security.hookspecs import hookimpl as hookimpl
from pp_security.hookspecs import hookspec as hookspec
from pp_security.outages import create_outage as create_outage
from pp_security.readers import Reader as Reader
from pp_security.readers import read_net as read_net
from pp_security.readers import write_net as write_net
from pp_security.registry import register as register
from pp_security.registry import unregister as unregister
from pp_security.regulators import create_regulator as create_regulator
from pp_security.result import Result as Result
from pp_security.result import read_result as read_result
from pp_security.solver import Solver as Solver
from pp_security.studies import study as study
from pp_security.tables import read_table as read_table

# The guard has mypy check the host before the plugins, which import it.
if TYPE_CHECKING:
    from pp_security_areas import all_bus_modes as all_bus_modes
    from pp_security_areas import area_decoupling as area_decoupling
    from pp_security_areas import area_sweep as area_sweep
    from pp_security_areas import compare_areas as compare_areas
    from pp_security_areas import qv_modes as qv_modes
    from pp_security_areas import secondary_control as secondary_control
    from pp_security_areas import sensitivities as sensitivities
    from pp_security_areas import voltage_areas as voltage_areas
    from pp_security_capacitors import place_capacitors as place_capacitors
    from pp_security_contingency import contingencies as contingencies
    from pp_security_controls import remedies as remedies
    from pp_security_controls import select_controls as select_controls
    from pp_security_cpf import cpf as cpf
    from pp_security_cpf import qv_curves as qv_curves
    from pp_security_dynamics import clearing_time as clearing_time
    from pp_security_dynamics import screen_faults as screen_faults
    from pp_security_dynamics import simulate as simulate
    from pp_security_dynamics import small_signal as small_signal
    from pp_security_facts import place_facts as place_facts
    from pp_security_planning import compare as compare
    from pp_security_planning import connection_capacity as connection_capacity
    from pp_security_planning import over_time as over_time
    from pp_security_planning import transfer_limit as transfer_limit
    from pp_security_powerflow import power_flow as power_flow
    from pp_security_report import assess as assess

# The studies of other plugins.
def __getattr__(name: str) -> Any: ...
