"""Lists of positions, in pixels or on the sky."""

from astropeaks.io.positions.reader import read_positions

__all__ = ["read_positions"]
