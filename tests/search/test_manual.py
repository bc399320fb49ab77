import re
from pathlib import Path

import pp_security as pps
from pp_security_optimizers import register_optimizers

PAGE = (Path(__file__).parents[2] / "docs" / "search.md").read_text(encoding="utf-8")


def test_the_examples_run():
    scope = {"__name__": "manual"}
    for example in re.findall(r"```python\n(.*?)```", PAGE, flags=re.DOTALL):
        exec(example, scope)
    pps.unregister("Plugin")
    assert scope["result"].objective == 42


def test_every_optimizer_is_listed():
    assert [o.name for o in register_optimizers() if f"`{o.name.removeprefix('genetic_')}`" not in PAGE] == []
