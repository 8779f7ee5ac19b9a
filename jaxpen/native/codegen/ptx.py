"""Compile a thread's IR into a kernel in PTX, which NVIDIA's driver assembles for its device."""

import functools
import importlib.util
import os
from pathlib import Path

import llvmlite.binding as llvm

from ..ir.graph import Unsupported
from .threads import THREAD

KERNEL = "jaxpen_lanes"
THREADS = 64
"""In a block. Each may then have all 255 registers, and small batches still spread over the GPU."""
# The oldest GPU that JAX supports. PTX for it runs on every later one.
_TRIPLE, _DEVICE = "nvptx64-nvidia-cuda", "sm_60"
_ENTRY = """
declare i32 @llvm.nvvm.read.ptx.sreg.tid.x()
declare i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
define ptx_kernel void @{kernel}({parameters}) nounwind {{
  %own = call i32 @llvm.nvvm.read.ptx.sreg.tid.x()
  %block = call i32 @llvm.nvvm.read.ptx.sreg.ctaid.x()
  %first = mul i32 %block, {threads}
  %number = add i32 %first, %own
  %problem = zext i32 %number to i64
  %inside = icmp ult i64 %problem, {size}
  br i1 %inside, label %work, label %end
work:
  call void @{thread}(i64 %problem, {parameters})
  br label %end
end:
  ret void
}}
"""


def toolkit_file(*path: str) -> Path | None:
    """A file of the CUDA toolkit, from NVIDIA's wheels or from an installation."""
    wheels = importlib.util.find_spec("nvidia")
    folders = wheels.submodule_search_locations or [] if wheels else []
    roots = [root for folder in folders for root in sorted(Path(folder).glob("cu*"))]
    roots += [Path(os.environ[name]) for name in ("CUDA_HOME", "CUDA_ROOT") if name in os.environ]
    files = (root.joinpath(*path) for root in (*roots, Path("/usr/local/cuda")))
    return next(filter(Path.is_file, files), None)


@functools.cache
def _libdevice() -> bytes:
    if (path := toolkit_file("nvvm", "libdevice", "libdevice.10.bc")) is None:
        raise Unsupported("it needs CUDA's libdevice, which is in `nvidia-cuda-nvcc-cu12`")
    return path.read_bytes()


@functools.cache
def _target() -> llvm.Target:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    try:
        return llvm.Target.from_triple(_TRIPLE)
    except RuntimeError:
        raise Unsupported("this build of llvmlite cannot write PTX") from None


def ptx_of(text: str, parameters: list[str], size: int) -> str:
    """A kernel for `size` problems, from what `thread_text` gives."""
    machine, listed = _target().create_target_machine(_DEVICE, "+ptx63", 2), ", ".join(parameters)
    entry = _ENTRY.format(
        kernel=KERNEL, parameters=listed, threads=THREADS, size=size, thread=THREAD
    )
    with llvm.create_context() as context, llvm.parse_assembly(text + entry, context) as module:
        module.triple, module.data_layout = _TRIPLE, str(machine.target_data)
        if "@__nv_" in text:
            library = llvm.parse_bitcode(_libdevice(), context)
            library.triple, library.data_layout = module.triple, module.data_layout
            module.link_in(library)
        for function in module.functions:
            if function.name != KERNEL and not function.is_declaration:
                function.linkage = "internal"
        passes = llvm.create_new_module_pass_manager()
        passes.add_always_inliner_pass()
        passes.add_global_dead_code_eliminate_pass()
        passes.run(
            module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options(2))
        )
        return machine.emit_assembly(module)
