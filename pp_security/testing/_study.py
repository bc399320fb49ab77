"""The contract of a study."""

from __future__ import annotations

import copy
import inspect
import tempfile
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from pp_security import cases, studies
from pp_security.cli._docstring import read_docstring
from pp_security.errors import SecurityError
from pp_security.readers import empty_net
from pp_security.result import Result, read_result
from pp_security.testing._compare import Contract, changed_entries

if TYPE_CHECKING:
    from pandapower import pandapowerNet

# JSON keeps 15 digits of a net, and a study may iterate to a tolerance from there.
_TOLERANCE = 1e-6


def check_study(
    study: str | Callable[..., Any],
    net: pandapowerNet | None = None,
    options: Mapping[str, Any] | None = None,
    *,
    takes_grid: bool = True,
    varying: Collection[str] = ("seconds",),
) -> Result:
    """Run a study several times and check it against the contract. Return its result.

    The study must:

    - have a usable name, keyword-only options, and a docstring that describes each;
    - leave the net untouched, and refuse an empty net with a `SecurityError`;
    - repeat its result from the recorded seed, after a JSON round trip of the net, and from a `Grid`;
    - return a `Result` that can be shown, plotted on given axes, exported and read back;
    - change a net only in `apply`, where twice equals once, and leave it fit for `pp.to_json`.

    Args:
        study: The function, or its registered name.
        net: A small net that suits the study; the bundled ieee14 by default. It is not changed.
        options: The study's options.
        takes_grid: Whether the study also accepts a prepared `Grid`.
        varying: Fields and columns that may differ between equal runs, such as timings.
    """
    import pandapower as pp

    function = studies.find_study(study) if isinstance(study, str) else studies.study(study)
    contract = Contract("study", function.__name__)
    _check_signature(contract, function)
    original = cases.load("ieee14") if net is None else net
    used, given = copy.deepcopy(original), dict(options or {})

    result = function(used, **given)
    contract.require(isinstance(result, Result), f"return a pps.Result, not {type(result).__name__}")
    contract.require_none(changed_entries(original, used), "leave the net untouched, but it changed")

    if "seed" in result.options:
        given["seed"] = result.options["seed"]
    inputs = {"a second run": used, "a net saved as JSON": pp.from_json_string(pp.to_json(original))}
    if takes_grid:
        from pp_security.grid import Grid

        inputs["a prepared Grid"] = Grid(used)
    for case, argument in inputs.items():
        with contract.must(f"accept {case}"):
            again = function(argument, **given)
        different = changed_entries(_findings(result, varying), _findings(again, varying), _TOLERANCE)
        contract.require_none(different, f"give the same result for {case}, but these differ")

    refused = False
    with contract.must("refuse an empty net with a pps.SecurityError"):
        try:
            function(empty_net(), **given)
        except SecurityError:
            refused = True
    contract.require(refused, "refuse an empty net")

    _check_display_and_export(contract, result)
    _check_apply(contract, result, original)
    return result


def _check_signature(contract: Contract, function: Callable[..., Any]) -> None:
    problem = studies.study_problem(function.__name__)
    contract.require(problem is None, f"have a usable name: {problem}")
    options = list(inspect.signature(function).parameters.values())[1:]
    loose = [option.name for option in options if option.kind is not option.KEYWORD_ONLY]
    contract.require_none(loose, "take its options as named keywords after a *, unlike")
    description, texts = read_docstring(function)
    contract.require(description, "have a docstring")
    undescribed = [option.name for option in options if not texts.get(option.name)]
    contract.require_none(undescribed, "describe every option under Args, for --help; missing")


def _findings(result: Result, varying: Collection[str]) -> dict[str, Any]:
    return {
        name: value.drop(columns=list(varying), errors="ignore") if isinstance(value, pd.DataFrame) else value
        for name, value in {**result.values(), **result.tables()}.items()
        if name not in varying
    }


def _check_display_and_export(contract: Contract, result: Result) -> None:
    from matplotlib.figure import Figure

    with contract.must("have a result that can be shown"):
        repr(result)
        result._repr_html_()
    has_numbers = any(not table.select_dtypes("number").empty for table in result.tables().values())
    if has_numbers or type(result).plot is not Result.plot:
        axes = Figure().add_subplot()
        with contract.must("have a result that can be plotted"):
            result.plot(ax=axes)
        contract.require(any(ax.has_data() for ax in axes.figure.axes), "plot on the axes that it is given")
    with tempfile.TemporaryDirectory() as folder, contract.must("have a result that can be saved"):
        result.to_csv(Path(folder, "tables"))
        result.to_json(Path(folder, "result.json"))
        saved = read_result(Path(folder, "result.json"))
    lost = changed_entries(result.tables(), saved.tables())
    contract.require_none(lost, "have tables that come back from JSON as they were, unlike")


def _check_apply(contract: Contract, result: Result, original: pandapowerNet) -> None:
    import pandapower as pp

    net = copy.deepcopy(original)
    with contract.must("have a result that can be applied"):
        result.changes(net)
    contract.require_none(changed_entries(original, net), "leave the net alone in changes(), but it changed")
    with contract.must("have a result that can be applied twice, and then saved with the net"):
        result.apply(net)
        once = copy.deepcopy(net)
        result.apply(net)
        pp.from_json_string(pp.to_json(net))
    contract.require_none(
        changed_entries(once, net), "give the same net when applied twice, but these differ"
    )
