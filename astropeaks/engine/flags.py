"""The bits of the ``flags`` column."""

from enum import IntFlag


class Flag(IntFlag):
    """Warnings about a source; test one with ``table["flags"] & Flag.EDGE``.

    Attributes
    ----------
    MASKED
        A masked, non-finite or rejected pixel lies within 1.5 FWHM.
    EDGE
        The edge of the image lies within 1.5 FWHM.
    BLENDED
        Another source lies within 2.5 FWHM; the two were measured together.
    NEAR_BRIGHT
        The light or the model error of something nearby lowered the S/N by a tenth or more.
    SATURATED
        The top is flat. The position is its centroid, and the amplitude is too low.
    SHARP
        The curvature is too high for a point source.
    EXTENDED
        The curvature is too low for a point source.
    ELONGATED
        The shear is too high for a point source.
    FORCED
        No peak lies at this entry of ``xycoords``, so it was measured where it stands.
    """

    MASKED = 1
    EDGE = 2
    BLENDED = 4
    NEAR_BRIGHT = 8
    SATURATED = 16
    SHARP = 32
    EXTENDED = 64
    ELONGATED = 128
    FORCED = 256
