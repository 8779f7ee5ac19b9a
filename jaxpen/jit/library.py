"""Compile IR for this processor, and load it."""

import ctypes
import mmap
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import llvmlite.binding as llvm

from .processor import description
from .system import WINDOWS, c_address, loadable_triple

llvm.initialize_native_target()
llvm.initialize_native_asmprinter()
if WINDOWS:  # LLVM calls these by itself, and there does not look for them in the process.
    for (
        _name
    ) in "__chkstk memcpy memmove memset ceil floor rint fma ceilf floorf rintf fmaf".split():  # noqa: SIM905
        llvm.add_symbol(_name, c_address(_name))


def _target_machine() -> llvm.TargetMachine:
    triple = loadable_triple(llvm.get_process_triple())
    return llvm.Target.from_triple(triple).create_target_machine(
        *description(), 1, "pic", "small", jit=True
    )


def object_code(text: str, promote: bool = False) -> bytes:
    """`promote` inlines what is so marked, and turns stack slots into registers."""
    machine = _target_machine()
    # A context of its own takes the IR's constants and types with it.
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = machine.triple, str(machine.target_data)
        if promote:
            passes = llvm.create_new_module_pass_manager()
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            passes.add_simplify_cfg_pass()
            options = llvm.create_pipeline_tuning_options(1)
            passes.run(module, llvm.create_pass_builder(machine, options))
        return machine.emit_object(module)


def linked(name: str) -> str:
    """IR that defines `@link.<name>`. It holds an address, which `Library` sets. So the code
    itself holds none, and serves any process.
    """
    return f"@link.{name} = hidden externally_initialized global ptr null"


class Library:
    """Loaded object code, which is unmapped when this object is collected."""

    def __init__(self, code: bytes, links: Mapping[str, int] = {}):
        machine = _target_machine()
        (empty := llvm.parse_assembly("")).triple = machine.triple
        # llvmlite's own memory manager keeps sections near on Arm, but on Windows it aborts.
        self._engine = llvm.create_mcjit_compiler(empty, machine, use_lmm=not WINDOWS)
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()
        for name, address in links.items():
            if place := self._engine.get_global_value_address(f"link.{name}"):
                ctypes.c_void_p.from_address(place).value = address

    def address(self, name: str) -> int:
        return self._engine.get_function_address(name)


class Segments(NamedTuple):
    """Functions that are known by their numbers."""

    code: bytes
    count: int  # type: ignore[assignment]
    starts: Sequence[int] = ()
    """Where each begins in bare machine code, whose first words are for the links, in their order.
    In object code they are named `segment<k>`."""

    def load(self, links: Mapping[str, int]) -> tuple[Any, list[int]]:
        """What keeps them in memory, and their addresses."""
        if not len(self.starts):
            library = Library(self.code, links)
            return library, [library.address(f"segment{k}") for k in range(self.count)]
        pages = mmap.mmap(-1, len(self.code), mmap.MAP_PRIVATE)
        pages.write(self.code)
        struct.pack_into(f"{len(links)}Q", pages, 0, *links.values())
        first = ctypes.addressof(ctypes.c_char.from_buffer(pages))
        protect = ctypes.CFUNCTYPE(ctypes.c_int, *[ctypes.c_size_t] * 3)(c_address("mprotect"))
        if protect(first, len(self.code), mmap.PROT_READ | mmap.PROT_EXEC):
            raise OSError("The system refuses to run generated code.")
        return pages, [first + start for start in self.starts]
