"""Returns freed memory to the system."""

from __future__ import annotations

import ctypes
import sys

# glibc seldom reuses the gap that an aligned tensor leaves, and keeps it resident. Other allocators lack the call.
_MALLOC_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    """Ask glibc to return freed heap memory to the operating system. With another allocator it does nothing."""
    if _MALLOC_TRIM is not None:
        _MALLOC_TRIM(ctypes.c_size_t(0))
