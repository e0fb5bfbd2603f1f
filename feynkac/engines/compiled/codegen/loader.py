"""Compiles LLVM source for the CPU that numba targets, through the disk cache."""

import functools
import os
import re
import threading
from typing import Any

import llvmlite
import llvmlite.binding as llvm
import numba
from numba.core import codegen

from feynkac.engines.compiled.codegen.operations import SCIPY_PREFIX, scipy_address
from feynkac.native import cache

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of a job
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(source: str) -> dict[str, int]:
    """The addresses of the public functions in `source`. They stay valid until the process ends."""
    name = cache.name_for(source, _target(), llvmlite.__version__)
    with _lock:
        machine_code = cache.read(name)
        if machine_code is None:
            machine_code = compile_source(source)
            cache.write(name, machine_code)
        for function in set(re.findall(rf"@{SCIPY_PREFIX}(\w+)", source)):
            llvm.add_symbol(SCIPY_PREFIX + function, scipy_address(function))
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine())
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        names = re.findall(r"^define +i64 @(\w+)", source, re.MULTILINE)
        addresses = {function: engine.get_function_address(function) for function in names}
        engine.detach()  # never freed, since a thread may be running the code at exit
    return addresses


def compile_source(source: str) -> bytes:
    """Optimise `source` and return an object file."""
    machine, module = _machine(), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.slp_vectorization = options.loop_unrolling = False
    builder = llvm.create_pass_builder(machine, options)
    builder.getModulePassManager().run(module, builder)
    return machine.emit_object(module)


@functools.cache
def _target() -> tuple[str, str, str]:
    """The triple, CPU and features; ``NUMBA_CPU_NAME`` and ``NUMBA_CPU_FEATURES`` are obeyed."""
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    config: Any = numba.config
    name = llvm.get_host_cpu_name() if config.CPU_NAME is None else config.CPU_NAME
    features = (
        codegen.get_host_cpu_features() if config.CPU_FEATURES is None else config.CPU_FEATURES
    )
    return llvm.get_process_triple(), name, features


def _machine() -> Any:
    triple, cpu, features = _target()
    return llvm.Target.from_triple(triple).create_target_machine(
        cpu=cpu, features=features, opt=2, codemodel="jitdefault", jit=True
    )
