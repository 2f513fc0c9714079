"""Point sources in HEALPix maps, and flat images cut from them."""

from astropeaks.healpix.cutout import cut_patch
from astropeaks.healpix.source_masks import source_mask, source_weights

__all__ = ["cut_patch", "source_mask", "source_weights"]
