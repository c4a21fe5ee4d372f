"""How the command's process allocates memory."""

import ctypes
import platform

_TRIM_THRESHOLD, _MMAP_MAX, _ARENA_MAX = -1, -4, -8  # settings of `mallopt`, from malloc.h


def keep_freed_memory() -> None:
    """Have glibc reuse large blocks, which it would otherwise hand back to the system at once.

    XLA allocates a program's scratch anew for each call, so a long replay spends a fifth of its
    time on page faults. The process never shrinks after this, so it does not suit one that streams.
    Call it before any thread starts.
    """
    if platform.libc_ver()[0] == "glibc":
        for setting, value in ((_ARENA_MAX, 1), (_MMAP_MAX, 0), (_TRIM_THRESHOLD, 2**31 - 1)):
            ctypes.CDLL(None).mallopt(setting, value)
