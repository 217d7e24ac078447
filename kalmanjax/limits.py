"""Refusing results that cannot fit in memory, before anything is allocated."""

import functools
import os

import jax


def check_memory(size: int, what: str, advice: str) -> None:
    """Raises `ValueError` if `size` bytes are more than the default device has."""
    if size > _SURELY_FITS and size > (capacity := _capacity()):
        raise ValueError(
            f"{what} would take {size / 1e9:,.0f} GB, but the device has {capacity / 1e9:,.0f} GB "
            f"of memory. {advice}"
        )


_SURELY_FITS = 2**28


@functools.cache
def _capacity() -> float:
    statistics = jax.local_devices()[0].memory_stats() or {}
    if "bytes_limit" in statistics:
        return statistics["bytes_limit"]
    try:
        return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError):  # Windows does not say.
        return float("inf")
