"""Turns LLVM source into machine code in this process, through the disk cache."""

import functools
import os
import re
import threading

import llvmlite
import llvmlite.binding as llvm

from feynkac.engines.compiled.codegen.operations import SCIPY_PREFIX, scipy_address
from feynkac.engines.compiled.codegen.routines import routine_source, routines_needed
from feynkac.engines.compiled.codegen.targets import Target, host
from feynkac.native import cache
from feynkac.native.notices import announce_compiling

# The source is already vectorised and free of repeats, so LLVM's usual pipeline, which takes
# twice as long, would find no more than these passes do.
_PASSES = ("sroa", "sccp", "aggressive_dce", "simplify_cfg")

_lock = threading.RLock()
if hasattr(os, "register_at_fork"):  # a child must not inherit LLVM in the middle of a job
    os.register_at_fork(
        before=_lock.acquire, after_in_parent=_lock.release, after_in_child=_lock.release
    )


def load(source: str, target: Target | None = None) -> dict[str, int]:
    """The addresses of the functions in `source`, which stay valid until the process ends.

    The code is compiled for this machine. If it was written with the vectors of another `target`,
    the routines that it calls are written likewise.
    """
    target = target or host()
    name = cache.name_for(source, tuple(host()), _PASSES, llvmlite.__version__)
    with _lock:
        for symbol in routines_needed(source):
            _load_routine(symbol, target)
        for function in set(re.findall(rf"@{SCIPY_PREFIX}(\w+)", source)):
            llvm.add_symbol(SCIPY_PREFIX + function, scipy_address(function))
        machine_code = cache.read(name)
        if machine_code is None:
            announce_compiling()
            machine_code = compile_source(source)
            cache.write(name, machine_code)
        engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), _machine(host()))
        engine.add_object_file(llvm.ObjectFileRef.from_data(machine_code))
        engine.finalize_object()
        names = re.findall(r"^define [^@]*@([\w.]+)", source, re.MULTILINE)
        addresses = {function: engine.get_function_address(function) for function in names}
        engine.detach()  # never freed, since a thread may be running the code at exit
    return addresses


def compile_source(source: str, target: Target | None = None) -> bytes:
    """Optimise `source` and return an object file, by default for this machine."""
    machine, module = _machine(target or host()), llvm.parse_assembly(source)
    module.triple, module.data_layout = machine.triple, str(machine.target_data)
    module.verify()
    passes = llvm.create_new_module_pass_manager()
    for name in _PASSES:
        # llvmlite renames passes now and then. The code is right without any of them.
        getattr(passes, f"add_{name}_pass", lambda: None)()
    passes.run(module, llvm.create_pass_builder(machine, llvm.create_pipeline_tuning_options()))
    return machine.emit_object(module)


@functools.cache
def _load_routine(symbol: str, target: Target) -> None:
    """Make a routine known to all the code that is loaded after it."""
    llvm.add_symbol(symbol, load(routine_source(symbol, target), target)[symbol])


def _machine(target: Target) -> llvm.TargetMachine:
    if target == host():
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
    else:
        llvm.initialize_all_targets()
        llvm.initialize_all_asmprinters()
    return llvm.Target.from_triple(target.triple).create_target_machine(
        cpu=target.cpu, features=target.features, opt=2, codemodel="jitdefault", jit=True
    )
