"""From LLVM's text to code that this process can call. Only this module imports llvmlite."""

import concurrent.futures
import functools
from typing import Any

from ..code import Unsupported
from . import library


@functools.cache
def _llvm() -> Any:
    try:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info < (20,):  # Later ones start by themselves, and refuse this.
            llvm.initialize()
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite could not be loaded ({error})") from error
    return llvm


@functools.cache
def _features() -> str:
    try:
        return _llvm().get_host_cpu_features().flatten()
    except RuntimeError:
        return ""


def lanes_for(itemsize: int) -> int:
    """The numbers in a register. One of 16 bytes is used in pairs, to keep the processor busy."""
    return (64 if "+avx512f" in _features() else 32) // itemsize


def _target(level: int) -> Any:
    llvm, features = _llvm(), _features()
    return llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=level, jit=True
    )


def _optimize(module: Any, target: Any) -> None:
    """Move variables to registers, and drop dead code.

    The text is already folded, unrolled and packed. LLVM's usual pipeline gains a few percent more,
    and doubles the time to compile.
    """
    llvm = _llvm()
    passes = llvm.create_new_module_pass_manager()
    if hasattr(passes, "add_sroa_pass"):
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
        passes.run(module, llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(1)))
    else:  # llvmlite 0.44 has them under older names. Its whole pipeline miscompiles with AVX-512.
        passes = llvm.create_module_pass_manager()
        passes.add_sroa_pass()
        passes.add_cfg_simplification_pass()
        passes.add_aggressive_dead_code_elimination_pass()
        passes.run(module)


class MachineCode:
    """A module, which is checked at once and then compiled while the caller goes on.

    `quickly` compiles it several times sooner, into slower code.
    """

    def __init__(self, text: str, quickly: bool) -> None:
        llvm, target = _llvm(), _target(0 if quickly else 1)
        # A context of its own takes the module's constants and types with it when it goes.
        self._context = llvm.create_context()
        module = llvm.parse_assembly(text, self._context)
        module.triple, module.data_layout = target.triple, str(target.target_data)
        module.verify()
        for function in module.functions:
            if function.name.startswith(library.PREFIX):
                llvm.add_symbol(function.name, library.address(function.name))
        thread = concurrent.futures.ThreadPoolExecutor(1)  # A shared one would not survive a fork.
        self._engine = thread.submit(_compiled, module, target)
        thread.shutdown(wait=False)

    def address(self, name: str) -> int:
        return self._engine.result().get_function_address(name)

    def close(self) -> None:
        self._engine.result().close()
        self._context.close()


def _compiled(module: Any, target: Any) -> Any:
    _optimize(module, target)
    engine = _llvm().create_mcjit_compiler(module, target)
    engine.finalize_object()
    return engine
