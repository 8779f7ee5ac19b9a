"""Compile IR for this processor, and load it."""

import functools

import llvmlite.binding as llvm

from .system import WINDOWS, c_address, loadable_triple

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
if WINDOWS:  # LLVM calls these by itself, and there does not look for them in the process.
    for (
        _name
    ) in "__chkstk memcpy memmove memset ceil floor rint fma ceilf floorf rintf fmaf".split():  # noqa: SIM905
        llvm.add_symbol(_name, c_address(_name))


@functools.cache
def _features() -> llvm.FeatureMap:
    return llvm.get_host_cpu_features()


def vector_bits() -> int:
    """The width of the processor's vector registers."""
    has = _features().get
    return 512 if has("avx512f") else 256 if has("avx2") else 128


def _target_machine(level: int) -> llvm.TargetMachine:
    triple = loadable_triple(llvm.get_process_triple())
    return llvm.Target.from_triple(triple).create_target_machine(
        llvm.get_host_cpu_name(), _features().flatten(), level, "pic", "small", jit=True
    )


class Library:
    """Loaded machine code, which is unmapped when this object is collected."""

    def __init__(self, text: str, level: int = 1, promote: bool = False):
        """`level` is the code generator's effort. `promote` turns stack slots into registers."""
        machine = _target_machine(level)
        # A context of its own takes the IR's constants and types with it.
        with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
            module.triple, module.data_layout = machine.triple, str(machine.target_data)
            if promote:
                passes = llvm.create_new_module_pass_manager()
                passes.add_sroa_pass()
                passes.add_simplify_cfg_pass()
                options = llvm.create_pipeline_tuning_options(level)
                passes.run(module, llvm.create_pass_builder(machine, options))
            code = machine.emit_object(module)
        (empty := llvm.parse_assembly("")).triple = machine.triple
        # llvmlite's own memory manager keeps sections near on Arm, but on Windows it aborts.
        self._engine = llvm.create_mcjit_compiler(empty, machine, use_lmm=not WINDOWS)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)
