"""Tell a map that was multiplied by a mask from one whose constant parts are real sky."""

import numpy as np

# Noise in floating point never repeats a value this many times in a row.
_RUN = 4
# A map of counts with this many different values has too high a sky to hold runs of zeros.
_MANY_VALUES = 1000
# A source on an empty sky fades into it; at a mask the sky drops by at least this share.
_LEAST_STEP = 0.1


def fill_value(line: np.ndarray) -> float | None:
    """The constant that stands for missing sky in values along rings, NaN where unusable."""
    if line.size < _RUN:
        return None
    windows = np.lib.stride_tricks.sliding_window_view(line, _RUN)
    repeated = line[: len(windows)][np.all([windows[:, 0] == w for w in windows.T[1:]], axis=0)]
    if repeated.size == 0:
        return None
    values, counts = np.unique(repeated, return_counts=True)
    if counts.max() < repeated.size / 2:
        return None
    fill = values[counts.argmax()]
    filled = line == fill
    other = ~filled & ~np.isnan(line)
    rim = other & (np.roll(filled, 1) | np.roll(filled, -1))
    # Counts of photons, and lone pixels on an empty sky, have real zeros between them.
    varied = np.unique(line[other]).size > min(other.sum() / 2, _MANY_VALUES)
    if not varied or rim.sum() > other.sum() / 3:
        return None
    if not rim.any():  # its edge runs along the rings
        return float(fill)
    step, typical = (np.median(abs(line[where] - fill)) for where in (rim, other))
    return float(fill) if step > _LEAST_STEP * typical else None
