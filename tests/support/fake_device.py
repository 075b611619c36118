"""A second device with real numbers, for machines without a GPU. It shows nothing about a GPU's speed or rounding.

Its tensors are plain ones, so autograd, `.to()` and torch's refusal of `.numpy()` behave as on a GPU. Once it is
installed it stays for the life of the process, so the tests that use it get a process of their own.
"""

import ctypes
import hashlib
import os
import subprocess
from functools import cache
from pathlib import Path

import torch
from torch.utils.backend_registration import _DummyBackendModule

NAME = "fake"
SOURCE = Path(__file__).with_suffix(".cpp")


def compiled():
    """The library, which is built once for each version of the source and of torch."""
    version = hashlib.sha256(SOURCE.read_bytes() + torch.__version__.encode()).hexdigest()[:12]
    library = SOURCE.parents[2] / "build" / f"fake_device-{version}.so"
    if not library.exists():
        home = Path(torch.__file__).parent
        library.parent.mkdir(exist_ok=True)
        # Another test process may be building it too.
        unfinished = library.with_suffix(f".{os.getpid()}")
        flags = ["-std=c++20", "-O1", "-w", "-shared", "-fPIC", f"-I{home}/include", f"-L{home}/lib"]
        subprocess.run(["g++", *flags, SOURCE, "-lc10", "-ltorch_cpu", "-o", unfinished], check=True)
        unfinished.replace(library)
    return library


class FakeDevice:
    def __init__(self):
        torch.utils.rename_privateuse1_backend(NAME)
        self._library = ctypes.CDLL(str(compiled()))
        self._library.operations_so_far.restype = ctypes.c_long
        self._library.register_hooks()
        torch._register_device_module(NAME, _DummyBackendModule())
        # So that a refusal in a backward pass has a Python traceback.
        torch.autograd.set_multithreading_enabled(False)
        # The CPU's version of this tensor has no memory that could be adopted.
        self._operators = torch.library.Library("aten", "IMPL")
        self._operators.impl("_efficientzerotensor", torch.zeros, "PrivateUse1")

    def operations_of(self, work):
        """What `work` gives, and how many operators it ran on the device."""
        before = self._library.operations_so_far()
        result = work()
        return result, self._library.operations_so_far() - before


@cache
def install():
    return FakeDevice()
