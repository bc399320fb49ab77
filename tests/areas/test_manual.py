import re
from pathlib import Path

import pytest

import pp_security as pps


@pytest.mark.parametrize(("page", "printed"), [("sensitivities", "9.66"), ("voltage-areas", "(by_voltage)")])
def test_the_examples_run(page, printed, capsys):
    text = (Path(__file__).parents[2] / "docs" / f"{page}.md").read_text(encoding="utf-8")
    scope = {}
    try:
        exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), scope)
    finally:
        if "Mine" in scope:
            pps.unregister("Mine")
    assert printed in capsys.readouterr().out
