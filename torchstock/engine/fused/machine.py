"""From LLVM's text to code for this processor, which is kept for the process and, per user, on disk."""

from __future__ import annotations

import contextlib
import hashlib
import os
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path

import llvmlite
import llvmlite.binding as llvm

from torchstock.engine.fused.emitter import Module

_DIGEST_BYTES = 32
_MAKING = threading.Lock()


def cache_folder() -> Path | None:
    """TORCHSTOCK_CACHE names another, or none if it is empty."""
    if (named := os.environ.get("TORCHSTOCK_CACHE")) is not None:
        return Path(named) if named else None
    try:
        home = Path.home()
    except RuntimeError:
        return None
    if sys.platform == "win32":
        return Path(os.environ.get("LOCALAPPDATA") or home) / "torchstock" / "kernels"
    caches = (
        home / "Library/Caches" if sys.platform == "darwin" else os.environ.get("XDG_CACHE_HOME") or home / ".cache"
    )
    return Path(caches) / "torchstock" / "kernels"


class Machine:
    """The compiler for one processor.

    Attributes:
        lanes: members to a vector. Narrow registers are used in pairs, which hides their latency.
        seconds: of CPU time that compiling has taken so far.
    """

    def __init__(self, lanes: int | None = None) -> None:
        llvm.initialize_native_target()
        llvm.initialize_native_asmprinter()
        try:
            features = llvm.get_host_cpu_features().flatten()
        except RuntimeError:  # some systems name only the processor
            features = ""
        triple = llvm.get_process_triple()
        processor = llvm.get_host_cpu_name()
        self.lanes = lanes or (8 if "+avx512f" in features.split(",") else 4)
        self.seconds = 0.0
        self._target = llvm.Target.from_triple(triple).create_target_machine(processor, features, opt=2, jit=True)
        self._engine = llvm.create_mcjit_compiler(llvm.parse_assembly(""), self._target)
        self._identity = repr((llvmlite.__version__, triple, processor, features, self.lanes, _emitter_digest()))
        self._addresses: dict[str, list[int]] = {}
        self._lock = threading.Lock()

    def addresses(self, program: str, write: Callable[[Module, str], None], names: Sequence[str]) -> list[int]:
        """Of the functions PREFIX_NAME that `write(module, PREFIX)` defines. `program` must say all that it does."""
        prefix = "k" + hashlib.sha256(f"{self._identity}{program}".encode()).hexdigest()[:40]
        with self._lock:
            if prefix not in self._addresses:
                started = time.process_time()
                code = _read_cached(prefix) or self._compiled(write, prefix)
                self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
                self._engine.finalize_object()
                found = [self._engine.get_function_address(f"{prefix}_{name}") for name in names]
                if not all(found):
                    raise OSError("the compiled code could not be loaded")
                self._addresses[prefix] = found
                self.seconds += time.process_time() - started
        return self._addresses[prefix]

    def _compiled(self, write: Callable[[Module, str], None], prefix: str) -> bytes:
        module = Module(self.lanes)
        write(module, prefix)
        code = object_code(module, self._target)
        _write_cached(prefix, code)
        return code


def object_code(module: Module, target: llvm.TargetMachine) -> bytes:
    parsed = llvm.parse_assembly(module.text())
    parsed.triple = target.triple
    parsed.data_layout = str(target.target_data)
    parsed.verify()
    # The programs are simplified already. Only the variables need moving to registers, and the loops tidying.
    builder = llvm.create_pass_builder(target, llvm.create_pipeline_tuning_options(speed_level=1))
    passes = llvm.create_new_module_pass_manager()
    passes.add_sroa_pass()
    passes.add_simplify_cfg_pass()
    passes.add_loop_rotate_pass()
    passes.run(parsed, builder)
    return target.emit_object(parsed)


def machine() -> Machine:
    """The process's only one. If two threads each made one, the loser's code would be freed while it ran."""
    with _MAKING:
        return _only_machine()


@cache
def _only_machine() -> Machine:
    return Machine()


def _emitter_digest() -> str:
    """Code that another version wrote is never used."""
    engine = Path(__file__).parents[1]
    sources = [*sorted((engine / "fused").glob("*.py")), engine / "laplace" / "newton.py"]
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _checksum(name: str, code: bytes) -> bytes:
    return hashlib.sha256(name.encode() + code).digest()


def _is_private(folder: Path) -> bool:
    """Code is run from it, so nobody else may be able to write there."""
    if sys.platform == "win32":
        return True
    status = folder.stat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


def _read_cached(name: str) -> bytes | None:
    folder = cache_folder()
    try:
        content = (folder / name).read_bytes() if folder is not None and _is_private(folder) else b""
    except OSError:
        return None
    code = content[_DIGEST_BYTES:]
    return code if content[:_DIGEST_BYTES] == _checksum(name, code) else None


def _write_cached(name: str, code: bytes) -> None:
    """Where that fails, the code is just compiled again next time."""
    if (folder := cache_folder()) is None:
        return
    with contextlib.suppress(OSError):
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as scratch:
            draft = Path(scratch) / name
            draft.write_bytes(_checksum(name, code) + code)
            draft.chmod(0o600)
            draft.replace(folder / name)
