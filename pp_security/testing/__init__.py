"""Contract checks for a plugin's tests. Each raises `PluginError` that names the rule which is broken."""

from pp_security.testing._compare import changed_entries
from pp_security.testing._optimizer import check_optimizer
from pp_security.testing._reader import check_reader
from pp_security.testing._study import check_study

__all__ = ["changed_entries", "check_optimizer", "check_reader", "check_study"]
