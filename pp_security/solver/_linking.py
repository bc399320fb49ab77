"""Kernels that other kernels call are not compiled by themselves, but linked into their callers.

Left alone, numba gives every function a wrapper for Python, optimises it with all that it calls, and makes
machine code of it. Only the outermost needs any of that, and the rest is over half of the time.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from numba import types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler
from numba.core.registry import CPUDispatcher


class _LibraryToLink(JITCodeLibrary):
    """It keeps its functions for its callers, and emits only its global variables."""

    def _optimize_final_module(self) -> None:
        self._shared_module = self._final_module.clone()
        for function in self._shared_module.functions:
            if not function.is_declaration and function.linkage.name == "external":
                function.linkage = "linkonce_odr"
        for function in self._final_module.functions:
            if not function.is_declaration:
                function.linkage = "available_externally"


class _CompilerToLink(Compiler):
    def define_pipelines(self) -> Any:
        if self.state.library is None:
            self.state.library = _LibraryToLink(
                self.state.targetctx.codegen(), self.state.func_id.func_qualname
            )
        return super().define_pipelines()


class _Callee(CPUDispatcher):
    def get_call_template(self, args: Any, kws: Any) -> Any:
        """One version serves all constants, where numba would compile one for each."""
        plain = {name: types.unliteral(kind) for name, kind in kws.items()}
        return super().get_call_template(tuple(map(types.unliteral, args)), plain)


class Linking(CPUDispatcher):
    """A dispatcher that compiled code sees as another one, without wrappers or machine code."""

    before_compiling: Callable[[], None] | None = None

    def compile(self, sig: Any) -> Any:
        if self.before_compiling:
            self.before_compiling()
        return super().compile(sig)

    @cached_property
    def _callee(self) -> _Callee:
        options = {**self.targetoptions, "no_cpython_wrapper": True}
        return _Callee(self.py_func, targetoptions=options, pipeline_class=_CompilerToLink)

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self._callee)
