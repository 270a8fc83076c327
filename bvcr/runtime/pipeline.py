"""Numba's compiler, made to optimize a kernel and all its steps once, together.

Left to itself, Numba fully optimizes each function and makes machine code of it, and does both again in every
caller, all the way up.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import binding
from numba.core import codegen, compiler, registry, types


class _Bodies:
    """A module without its declarations, for each of which setting up the passes would take as long."""

    def __init__(self, module: Any) -> None:
        self._module = module
        self.functions = [each for each in module.functions if not each.is_declaration]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._module, name)


class _Library(codegen.JITCodeLibrary):
    def add_ir_module(self, module: Any) -> None:
        """Python's wrapper only unpacks the arguments. It is long, and optimizing it gains nothing."""
        for function in module.functions:
            if module.name == "wrapper" and not function.is_declaration:
                function.attributes.add("noinline")
                function.attributes.add("optnone")
        super().add_ir_module(module)

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout
        super()._optimize_functions(_Bodies(module))


class _StepLibrary(_Library):
    """Only LLVM's intermediate code, for kernels to link."""

    def finalize(self) -> None:
        self._finalized = True


class _KernelLibrary(_Library):
    def finalize(self) -> None:
        self._exported = {each.name for each in self._final_module.functions if not each.is_declaration}
        for library in self._linking_libraries:  # which grows by the steps of steps
            if isinstance(library, _StepLibrary):
                self._linking_libraries += [
                    each for each in library._linking_libraries if each not in self._linking_libraries
                ]
        super().finalize()

    def _optimize_final_module(self) -> None:
        """A step that is private to the module is dropped once it is inlined."""
        for function in self._final_module.functions:
            if not function.is_declaration and function.name not in self._exported:
                function.linkage = binding.Linkage.internal
        super()._optimize_final_module()


class KernelCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        self.state.library = _KernelLibrary(self.state.targetctx.codegen(), self.state.func_id.func_qualname)
        self.state.library.enable_object_caching()
        return super().define_pipelines()


class StepCompiler(compiler.Compiler):
    def define_pipelines(self) -> Any:
        context = self.state.targetctx = self.state.targetctx.subtarget()
        self.state.library = _StepLibrary(context.codegen(), self.state.func_id.func_qualname)
        context.get_executable = lambda *_: object()  # callers only need a key to find the step by
        return super().define_pipelines()


class Step(registry.CPUDispatcher):
    """A function for compiled code to call."""

    def get_call_template(self, args: Any, kws: Any) -> Any:
        """A constant argument does not make a version of its own, unless the function cannot do without it."""
        try:
            return super().get_call_template(tuple(map(types.unliteral, args)), kws)
        except Exception:  # any other fault is raised again
            return super().get_call_template(args, kws)

    def add_overload(self, compiled: Any) -> None:
        self.overloads[tuple(compiled.signature.args)] = compiled


class Kernel(registry.CPUDispatcher):
    """A function for Python to call. Compiled code calls `inner`, which needs no wrapper."""

    inner: Step

    @property
    def _numba_type_(self) -> Any:
        return types.Dispatcher(self.inner)


def dispatcher(function: Callable[..., Any], options: dict[str, Any], is_step: bool) -> Step | Kernel:
    inner = Step(function, targetoptions=options | {"no_cpython_wrapper": True}, pipeline_class=StepCompiler)
    if is_step:
        return inner
    outer = Kernel(function, targetoptions=dict(options), pipeline_class=KernelCompiler)
    outer.inner = inner
    return outer
