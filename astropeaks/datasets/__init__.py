"""A few public observations, for examples and trials. No search needs them."""

from astropeaks.datasets.loading import load

__all__ = ["load"]
