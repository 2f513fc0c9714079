"""Sizes past which a file or an argument is refused before anything is allocated for it."""

import os

# 262144², above the largest survey mosaics that are kept as one file.
MAX_IMAGE_PIXELS = 2**36
# 65536², for compressed and scaled images, which must be unpacked in memory.
MAX_UNPACKED_PIXELS = 2**32
# Pixels of 13″: eight times finer than Planck's, twice as fine as ground-based CMB maps.
MAX_NSIDE = 16384
# Far beyond the last multipole that a map of MAX_NSIDE holds.
MAX_MULTIPOLE = 1_000_000
# Some millions of positions; a larger file is not a list that somebody meant to give.
MAX_TEXT_BYTES = 2**28
# So many simulated sources take some gigabytes, and days to draw.
MAX_SOURCES = 10**8


def require_memory(size: int, what: str) -> None:
    """Refuse more bytes than the machine has: the system would grant them, and kill us later."""
    if hasattr(os, "sysconf"):
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        if size > memory > 0:
            raise MemoryError(
                f"{what} needs {size / 2**30:.1f} GiB, and this machine has {memory / 2**30:.1f}"
            )
