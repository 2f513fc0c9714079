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
        The top is flat. The position is its centroid, and the amplitude is only an estimate from
        its size.
    SHARP
        The curvature is too high for a point source.
    EXTENDED
        The curvature is too low for a point source.
    ELONGATED
        The shear is too high for a point source.
    FORCED
        It was measured where it stands: by ``measure``, or at an entry of ``xycoords`` that has no
        peak.
    DUPLICATE
        This position was given to ``measure`` more than once. Each of its rows has the whole flux.
    OUTSIDE
        This position is not on the image, and its measurements are NaN.
    DIPOLE
        A source of the other sign and of like strength lies within 2 FWHM, as when a star has moved
        between two images that were subtracted.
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
    DUPLICATE = 512
    OUTSIDE = 1024
    DIPOLE = 2048
