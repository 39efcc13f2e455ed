"""Loading LLVM, and the passes that every target runs. Only this module imports llvmlite."""

import functools
from typing import Any

from .code import Unsupported


@functools.cache
def binding() -> Any:
    """`llvmlite.binding`, ready for use."""
    try:
        import llvmlite.binding as llvm

        if llvm.llvm_version_info < (20,):  # Later ones start by themselves, and refuse this.
            llvm.initialize()
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
        llvm.check_jit_execution()
    except (ImportError, OSError, RuntimeError) as error:
        raise Unsupported(f"llvmlite could not be loaded ({error})") from error
    return llvm


def parsed(text: str, machine: Any, context: Any) -> Any:
    """The module for a target machine. Raises `RuntimeError` if the text is not valid."""
    module = binding().parse_assembly(text, context)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    return module


def optimize(module: Any, machine: Any, inlines: bool = False) -> None:
    """Move variables to registers, and drop dead code. First inline what asks for it, if told to.

    The text is already folded, unrolled and packed. LLVM's usual pipeline gains a few percent more,
    and doubles the time to compile.
    """
    llvm = binding()
    passes = llvm.create_new_module_pass_manager()
    if hasattr(passes, "add_sroa_pass"):
        if inlines:
            passes.add_global_dead_code_eliminate_pass()
            passes.add_always_inliner_pass()
            passes.add_global_dead_code_eliminate_pass()
        passes.add_sroa_pass()
        passes.add_simplify_cfg_pass()
        passes.add_aggressive_dce_pass()
        passes.run(
            module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(1))
        )
    else:  # llvmlite 0.44 has them under older names. Its whole pipeline miscompiles with AVX-512.
        passes = llvm.create_module_pass_manager()
        if inlines:
            passes.add_global_dce_pass()
            passes.add_always_inliner_pass()
            passes.add_global_dce_pass()
        passes.add_sroa_pass()
        passes.add_cfg_simplification_pass()
        passes.add_aggressive_dead_code_elimination_pass()
        passes.run(module)
