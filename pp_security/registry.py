"""Finding plugins, and looking up what they provide by name."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterable
from dataclasses import dataclass, field
from importlib import metadata
from typing import Any

import pluggy

from pp_security import hookspecs
from pp_security.errors import OptionError, PluginError, suggestion, warn

__all__ = ["PluginInfo", "Registry", "default_registry", "register", "unregister"]

BLOCK_VARIABLE = "PP_SECURITY_BLOCK"


@dataclass(frozen=True)
class PluginInfo:
    """One plugin: where it comes from, the names it provides under each hook, and what is wrong with it."""

    name: str
    distribution: str
    provides: dict[str, list[str]]
    problems: list[str]


@dataclass
class _Plugin:
    name: str
    distribution: str
    namespace: object | None
    failure: str | None = None

    def __str__(self) -> str:
        return f"plugin {self.name!r} ({self.distribution})"


@dataclass
class _Wiring:
    """What follows from one set of plugins. It is thrown away when the set changes."""

    manager: pluggy.PluginManager
    plugins: dict[str, _Plugin]
    claims: dict[str, dict[str, list[tuple[_Plugin, Any]]]] = field(default_factory=dict)
    problems: list[tuple[_Plugin, str]] = field(default_factory=list)


class Registry:
    """A set of plugins. `Registry(discover=False)` is an empty one, for tests."""

    def __init__(self, *, discover: bool = True) -> None:
        self._discover = discover
        self._plugins: list[_Plugin] = []
        self._wiring: _Wiring | None = None
        self._reported: set[str] = set()
        self._lock = threading.RLock()

    def register(self, plugin: object, name: str | None = None) -> None:
        """Add a module, class or object with `@hookimpl` functions, replacing a plugin of the same name."""
        name = name or str(getattr(plugin, "__name__", type(plugin).__name__))
        entry = _Plugin(name, "registered in this process", plugin() if isinstance(plugin, type) else plugin)
        with self._lock:
            self._load_entry_points()
            before = self._plugins
            self._plugins, self._wiring = [*(p for p in before if p.name != name), entry], None
            problems = [text for owner, text in self._wire().problems if owner is entry]
            if problems:
                self._plugins, self._wiring = before, None
                raise PluginError(problems[0])

    def unregister(self, name: str) -> None:
        """Remove a plugin, installed or registered, from this process."""
        with self._lock:
            self._load_entry_points()
            names = [plugin.name for plugin in self._plugins]
            if name not in names:
                raise OptionError(f"unknown plugin {name!r}. {suggestion(name, names)}")
            self._plugins, self._wiring = [p for p in self._plugins if p.name != name], None

    def names(self, hook: str) -> list[str]:
        """The names that plugins provide under a hook."""
        return sorted(self._claims(hook))

    def get(self, hook: str, choice: Any, *, kind: str) -> Any:
        """The thing that `choice` names under a hook. Anything but a string is returned as it is.

        `kind` is the word for it in messages, such as "optimizer".
        """
        if not isinstance(choice, str):
            return choice
        claims = self._claims(hook)
        if choice not in claims:
            broken = "".join(f" Note that {text}." for _, text in self._wire().problems)
            raise OptionError(f"unknown {kind} {choice!r}. {suggestion(choice, claims)}{broken}")
        if len(claims[choice]) > 1:
            raise PluginError(_clash(choice, claims[choice]))
        return claims[choice][0][1]

    def collect(self, hook: str) -> dict[str, Any]:
        """Everything under a hook by name, leaving out names that two plugins claim."""
        return {name: found[0][1] for name, found in sorted(self._claims(hook).items()) if len(found) == 1}

    def plugins(self) -> list[PluginInfo]:
        """Every plugin, the broken ones too."""
        with self._lock:
            wiring = self._wire()
            infos = {id(p): PluginInfo(p.name, p.distribution, {}, []) for p in self._plugins}
            for hook in sorted(vars(wiring.manager.hook).keys() - {"register_hookspecs"}):
                for name, found in sorted(self._claims(hook, quiet=True).items()):
                    for plugin, _ in found:
                        infos[id(plugin)].provides.setdefault(hook, []).append(name)
                        if len(found) > 1:
                            infos[id(plugin)].problems.append(_clash(name, found))
            for plugin, text in wiring.problems:
                infos[id(plugin)].problems.append(text)
            return sorted(infos.values(), key=lambda info: info.name)

    def _load_entry_points(self) -> None:
        if not self._discover:
            return
        self._discover = False
        blocked = {word.strip() for word in os.environ.get(BLOCK_VARIABLE, "").split(",")}
        for point in metadata.entry_points(group=hookspecs.PROJECT):
            source, version = (point.dist.name, point.dist.version) if point.dist else ("unknown", "")
            if blocked & {point.name, source}:
                continue
            plugin = _Plugin(point.name, f"{source} {version}", None)
            try:
                loaded = point.load()
                plugin.namespace = loaded() if isinstance(loaded, type) else loaded
            except (Exception, SystemExit) as error:
                plugin.failure = f"{plugin} failed to load: {type(error).__name__}: {error}"
            # A plugin may look something up while it is imported, which wires the set as it then stands.
            self._plugins, self._wiring = [*self._plugins, plugin], None

    def _wire(self) -> _Wiring:
        with self._lock:
            self._load_entry_points()
            if self._wiring is None:
                self._wiring = _wire(self._plugins)
            return self._wiring

    def _claims(self, hook: str, *, quiet: bool = False) -> dict[str, list[tuple[_Plugin, Any]]]:
        with self._lock:
            wiring = self._wire()
            if hook not in wiring.claims:
                claims: dict[str, list[tuple[_Plugin, Any]]] = {}
                for plugin, thing in _answers(wiring, hook):
                    name = getattr(thing, "name", None) or getattr(thing, "__name__", None)
                    if isinstance(name, str):
                        claims.setdefault(name, []).append((plugin, thing))
                    else:
                        wiring.problems.append((plugin, f"{plugin} gave {hook} a thing without a name"))
                wiring.claims[hook] = claims
            for _, text in wiring.problems:
                if not quiet and text not in self._reported:
                    self._reported.add(text)
                    warn(text)
            return wiring.claims[hook]


def _wire(plugins: list[_Plugin]) -> _Wiring:
    manager = pluggy.PluginManager(hookspecs.PROJECT)
    manager.add_hookspecs(hookspecs)
    wiring = _Wiring(manager, {f"{p.name}#{number}": p for number, p in enumerate(plugins)})
    for key, plugin in wiring.plugins.items():
        if plugin.failure:
            wiring.problems.append((plugin, plugin.failure))
            continue
        try:
            manager.register(plugin.namespace, key)
        except Exception as error:
            if manager.has_plugin(key):
                manager.unregister(name=key)
            wiring.problems.append((plugin, f"{plugin} breaks the contract: {' '.join(str(error).split())}"))
    for plugin, namespace in _answers(wiring, "register_hookspecs"):
        try:
            manager.add_hookspecs(namespace)
        except Exception as error:
            wiring.problems.append((plugin, f"{plugin} could not add its hooks: {error}"))
    known = [name for name, caller in vars(manager.hook).items() if caller.has_spec()]
    for key, plugin in wiring.plugins.items():
        if manager.has_plugin(key) and not manager.get_hookcallers(plugin.namespace):
            wiring.problems.append((plugin, f"{plugin} has no function marked with @pps.hookimpl"))
    for name in vars(manager.hook).keys() - set(known):
        for impl in getattr(manager.hook, name).get_hookimpls():
            if not impl.optionalhook:
                plugin = wiring.plugins[impl.plugin_name]
                hint = suggestion(name, known).rstrip(".")
                wiring.problems.append((plugin, f"{plugin} implements the unknown hook {name!r}. {hint}"))
    return wiring


def _answers(wiring: _Wiring, hook: str) -> list[tuple[_Plugin, Any]]:
    """Call each plugin's hook by itself, so that one failure neither hides nor stops the others."""
    caller = getattr(wiring.manager.hook, hook, None)
    answers: list[tuple[_Plugin, Any]] = []
    for impl in caller.get_hookimpls() if caller else ():
        plugin = wiring.plugins[impl.plugin_name]
        try:
            things: Any = impl.function()
            things = things if isinstance(things, Iterable) else [] if things is None else [things]
            answers += [(plugin, thing) for thing in things]
        except Exception as error:
            wiring.problems.append((plugin, f"{plugin} failed in {hook}: {type(error).__name__}: {error}"))
    return answers


def _clash(name: str, found: list[tuple[_Plugin, Any]]) -> str:
    owners = " and ".join(sorted(str(plugin) for plugin, _ in found))
    return f"{name!r} is claimed by {owners}. Remove one, or put its name in {BLOCK_VARIABLE}"


@functools.cache
def default_registry() -> Registry:
    """The registry behind `pps.<study>` and the command line. Installed plugins load on first use."""
    return Registry()


def register(plugin: object, name: str | None = None) -> None:
    """Add a plugin to this process. Doing it again under the same name replaces it, as a cell needs."""
    default_registry().register(plugin, name)


def unregister(name: str) -> None:
    """Remove a plugin from this process."""
    default_registry().unregister(name)
