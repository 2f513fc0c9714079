"""The files that the options put beside an image: a mask, errors and positions."""

import warnings
from argparse import Namespace
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.coordinates import SkyCoord
from astropy.nddata import NDData
from numpy.typing import NDArray

from astropeaks.cli.messages import counted
from astropeaks.io import read_positions
from astropeaks.io.coordinates import to_pixels
from astropeaks.io.images import open_planes
from astropeaks.io.pixels import row_blocks
from astropeaks.io.planes import conventions
from astropeaks.io.planes.beside import matching_plane, read_mask, read_noise
from astropeaks.io.planes.roles import Plane

_ROLES = {"mask": (conventions.QUALITY,), "error": conventions.NOISE}
_KINDS = dict(zip(("rms", "variance", "ivar", "weight"), conventions.NOISE, strict=True))


@dataclass(frozen=True)
class Extras:
    """What goes with one chip. `ids` are the places of `xycoords` in their list, from 1."""

    mask: NDArray | None
    error: Any
    xycoords: NDArray | None
    ids: NDArray | None
    notes: list[str]


class Beside:
    """The open files, matched to the chips that are `searched`, of all the `chips` of an image."""

    def __init__(
        self, options: Namespace, searched: list[Plane], chips: list[Plane], files: ExitStack
    ) -> None:
        self._options, self._first = options, searched[0]
        self._positions = read_positions(options.positions) if options.positions else None
        if len(searched) > 1 and isinstance(self._positions, np.ndarray):
            raise ValueError(
                f"{self._label('positions')} is in pixels, so name its chip with --hdu"
            )
        self._planes: dict[str, dict[Plane, Plane]] = {}
        for name in (name for name in _ROLES if getattr(options, name)):
            planes, label = (
                files.enter_context(
                    open_planes(getattr(options, name), bool(options.polarization))
                ),
                self._label(name),
            )
            matched = {c: matching_plane(planes, _ROLES[name], c, chips, label) for c in searched}
            if len(set(matched.values())) < len(searched):
                raise ValueError(f"{label} has not a plane for each of the {len(searched)} chips")
            self._planes[name] = matched

    def of(self, chip: Plane, image: NDData) -> Extras:
        """Read what goes with a chip."""
        notes: list[str] = []
        mask = self._mask(chip, notes) if "mask" in self._planes else None
        error = self._error(chip, image, notes) if "error" in self._planes else None
        xycoords, ids = (None, None) if self._positions is None else self._pixels(chip, image)
        return Extras(mask, error, xycoords, ids, notes)

    def check_positions(self, ids: NDArray) -> None:
        """Say how many of the listed positions are not among these."""
        assert self._positions is not None
        if not len(ids):
            raise ValueError(f"{self._label('positions')} has no position inside the image")
        if outside := len(self._positions) - len(set(ids)):
            where = f"{counted(outside, 'position')} of {self._options.positions}"
            warnings.warn(f"left out {where} outside the image", stacklevel=1)

    def _label(self, name: str) -> str:
        return f"--{name} {getattr(self._options, name)}"

    def _mask(self, chip: Plane, notes: list[str]) -> NDArray:
        plane, label = self._planes["mask"][chip], self._label("mask")
        mask, rule = read_mask(plane, chip, label)
        count = sum(int(np.count_nonzero(mask[rows])) for rows in row_blocks(mask.shape))
        share = count / mask.size
        notes.append(
            f"Left out {counted(count, 'pixel')} ({share:.1%}) with {rule} in {_of(plane)}."
        )
        if share > 0.5:  # the opposite convention is that of HEALPix masks
            advice = ": 0 must mark what is kept" * (not rule.marks_good)
            warnings.warn(f"{label} leaves out {share:.0%} of the image{advice}", stacklevel=1)
        return mask

    def _error(self, chip: Plane, image: NDData, notes: list[str]) -> Any:
        plane, kind = self._planes["error"][chip], _KINDS.get(self._options.error_kind)
        error, role = read_noise(plane, chip, image, kind, self._label("error"))
        instead = "" if image.uncertainty is None else ", in place of the file's own"
        notes.append(f"The {role} map is {_of(plane)}{instead}.")
        return error

    def _pixels(self, chip: Plane, image: NDData) -> tuple[NDArray, NDArray]:
        """The listed positions to measure on a chip, and their places in the list."""
        positions: Any = self._positions
        if isinstance(positions, SkyCoord):
            if image.wcs is None:
                raise ValueError(
                    f"{self._label('positions')} is on the sky, and the image has no WCS"
                )
            positions = to_pixels(positions, image.wcs)
        # A held position has a row even if it is on no chip, and the first chip gives that row.
        if self._options.hold and chip is self._first:
            return positions, np.arange(1, len(positions) + 1)
        inside = np.all(
            (positions > -0.5) & (positions < np.array(image.data.shape[::-1]) - 0.5), 1
        )
        return positions[inside], np.flatnonzero(inside) + 1


def _of(plane: Plane) -> str:
    return f"{plane} of {plane.path}" if len(plane.hdus) > 1 else str(plane.path)
