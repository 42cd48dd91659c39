"""Gives freed memory back to the system."""

from __future__ import annotations

import ctypes
import sys

# glibc seldom reuses the gap that an aligned tensor leaves, and keeps it resident. Other allocators lack the call.
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _TRIM is not None:
        _TRIM(ctypes.c_size_t(0))
