"""The public API is pinned in public_api.txt. After a deliberate addition, run this file to rewrite it."""

import ast
import dataclasses
import importlib
import inspect
import pkgutil
import re
from pathlib import Path

import pp_security as pps
from pp_security.registry import default_registry

PINNED = Path(__file__).with_name("public_api.txt")
PLUGINS = sorted(path.name for path in (Path(__file__).parents[2] / "plugins").glob("pp_security_*"))


def public_modules():
    for package in map(importlib.import_module, ["pp_security", *PLUGINS]):
        found = [module.name for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}.")]
        for name in [package.__name__, *found]:
            if "._" not in name and hasattr(module := importlib.import_module(name), "__all__"):
                yield module


def parameters(function):
    try:
        signature = inspect.signature(function)
    except ValueError:
        return "(...)"
    kept = [
        p.replace(annotation=p.empty) for p in signature.parameters.values() if not p.name.startswith("_")
    ]
    return re.sub(r" at 0x\w+", "", str(inspect.Signature(kept)))


def describe(name, thing):
    if inspect.isclass(thing) and thing.__module__.startswith("pp_security"):
        if issubclass(thing, pps.Result):
            fields = [field.name for field in dataclasses.fields(thing) if not field.name.startswith("_")]
            yield f"{name}: {', '.join(fields)}"
        else:
            yield name + parameters(thing)
        for member, value in sorted(vars(thing).items()):
            value = getattr(value, "__func__", value)
            if not member.startswith("_") and (inspect.isfunction(value) or isinstance(value, property)):
                yield f"{name}.{member}" + ("" if isinstance(value, property) else parameters(value))
    elif inspect.isfunction(function := getattr(thing, "py_func", thing)):
        yield name + parameters(function)
    else:
        yield name


def public_api():
    lines, seen = [], {}
    pinned = PINNED.read_text(encoding="utf-8")
    for module in public_modules():
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            is_alias = (inspect.isclass(thing) or inspect.isfunction(thing)) and seen.setdefault(
                thing, path
            ) != path
            # A name that has moved keeps its line.
            is_alias &= f"\n{path}(" not in pinned
            lines += [f"{path} is {seen[thing]}"] if is_alias else describe(path, thing)
    for plugin in default_registry().plugins():
        if plugin.distribution.startswith("pp-security "):
            lines += [f"{hook}: {name}" for hook, names in plugin.provides.items() for name in names]
    return lines


def test_the_public_api_is_the_pinned_one(fresh_registry):
    assert public_api() == PINNED.read_text(encoding="utf-8").splitlines()


def test_a_plugin_imports_only_the_public_names_of_other_packages():
    public = {(module.__name__, name) for module in public_modules() for name in module.__all__}
    private = [
        (path.name, node.module, alias.name)
        for plugin in PLUGINS
        for path in (PINNED.parents[2] / "plugins" / plugin).rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ImportFrom) and re.match(rf"(?!{plugin}\b)pp_security", node.module)
        for alias in node.names
        if (node.module, alias.name) not in public
    ]
    assert private == []


def test_editors_see_every_name_and_every_built_in_study_and_nothing_else(fresh_registry):
    stub = ast.parse(Path(pps.__file__).with_suffix(".pyi").read_text(encoding="utf-8"))
    # A stub exports only what it imports with "as".
    imports = [node for node in ast.walk(stub) if isinstance(node, ast.ImportFrom)]
    homes = {alias.asname: node.module for node in imports for alias in node.names if alias.asname}
    built_in = [plugin for plugin in default_registry().plugins() if f"pp_security_{plugin.name}" in PLUGINS]
    studies = {name for plugin in built_in for name in plugin.provides.get("register_studies", [])}
    assert set(homes) == {*pps.__all__, *studies}
    assert set(pps._LAZY) <= set(pps.__all__)
    for name, module in homes.items():
        assert getattr(importlib.import_module(module), name) is getattr(pps, name)


if __name__ == "__main__":
    PINNED.write_text("\n".join(public_api()) + "\n", encoding="utf-8")
