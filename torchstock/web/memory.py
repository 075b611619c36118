"""How much memory another process holds. No system has a limit for this that the others share, so it is watched."""

from __future__ import annotations

import ctypes
import mmap
import subprocess
import sys
from pathlib import Path


def resident_bytes(pid: int) -> int:
    """0 for a process that has ended."""
    if sys.platform == "win32":
        return _working_set(pid)
    try:
        return int(Path(f"/proc/{pid}/statm").read_bytes().split()[1]) * mmap.PAGESIZE
    except OSError:
        return 0 if sys.platform == "linux" else resident_bytes_by_ps(pid)


def resident_bytes_by_ps(pid: int) -> int:
    """For macOS, which has no /proc."""
    listed = subprocess.run(["/bin/ps", "-o", "rss=", "-p", str(pid)], capture_output=True, check=False)
    return int(listed.stdout.strip() or 0) * 1024


if sys.platform == "win32":
    _QUERY_LIMITED_INFORMATION = 0x1000

    class _MemoryCounters(ctypes.Structure):
        """Windows's PROCESS_MEMORY_COUNTERS."""

        _fields_ = (
            ("size", ctypes.c_uint32),
            ("page_faults", ctypes.c_uint32),
            ("peak_working_set", ctypes.c_size_t),
            ("working_set", ctypes.c_size_t),
            ("others", ctypes.c_size_t * 6),
        )

    def _working_set(pid: int) -> int:
        kernel = ctypes.WinDLL("kernel32")
        kernel.OpenProcess.restype = ctypes.c_void_p
        handle = ctypes.c_void_p(kernel.OpenProcess(_QUERY_LIMITED_INFORMATION, False, pid))
        if not handle:
            return 0
        counters = _MemoryCounters(size=ctypes.sizeof(_MemoryCounters))
        kernel.K32GetProcessMemoryInfo(handle, ctypes.byref(counters), counters.size)
        kernel.CloseHandle(handle)
        return counters.working_set
