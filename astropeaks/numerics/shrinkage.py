"""Believe an effect by degrees, so that no small change of the data switches it on or off."""

from typing import Any

import numpy as np


def believed(evidence: Any, needed: Any) -> Any:
    """Return the share of an effect to keep: none up to the evidence needed, and soon nearly all.

    This is the non-negative garrote (Breiman 1995), squared in the evidence for a smaller bias.
    """
    return 1 - (needed / np.maximum(evidence, needed)) ** 2


def ramp(value: Any, start: float, end: float) -> Any:
    """Return 0 up to `start` and 1 from `end`, with a straight line between them."""
    return np.minimum(np.maximum((value - start) / (end - start), 0.0), 1.0)
