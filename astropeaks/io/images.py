"""Images, as observatories write them."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import astropy.units as u
from astropy.io import fits
from astropy.nddata import NDData, NDSlicingMixin
from numpy.typing import NDArray

from astropeaks.io import fitsfile
from astropeaks.io.asdf import is_asdf, read_asdf
from astropeaks.io.coordinates import read_wcs
from astropeaks.io.fitsfile import HduKey, PathLike, describe_hdu, keyword, warn
from astropeaks.io.maptable import has_healpix_cards
from astropeaks.io.pixels import SCALING_CARDS, is_image
from astropeaks.io.planes.conventions import NOISE, QUALITY
from astropeaks.io.planes.noise import read_uncertainty
from astropeaks.io.planes.quality import Flags, read_quality
from astropeaks.io.planes.roles import Plane, chips_of, companions_of, planes_of
from astropeaks.io.units import header_unit

_AIPS_BEAM = re.compile(r"BMAJ=\s*(\S+)\s+BMIN=\s*(\S+)\s+BPA=\s*(\S+)")


class FitsImage(NDSlicingMixin, NDData):
    """An image from a file, with ``notes`` on what was chosen. Its unit may be None."""

    notes: tuple[str, ...] = ()
    stokes: tuple[NDArray, ...] = ()  # Q and U, if the file is a cube that has them
    # A finder may doubt what the file says, but not a mask or errors that the user puts here later.
    file_flags: tuple[Flags, ...] = ()
    file_errors: NDArray | None = None

    def __getitem__(self, key: Any) -> "FitsImage":
        part = super().__getitem__(key)
        part.file_flags = tuple(flags.sliced(key) for flags in self.file_flags)
        part.file_errors = self.file_errors
        return part

    def as_read(self, notes: Sequence[str], flags: tuple[Flags, ...]) -> "FitsImage":
        """Record that its errors, and the mask of these `flags`, are the file's own."""
        self.notes, self.file_flags = tuple(notes), flags
        self.file_errors = None if self.uncertainty is None else self.uncertainty.array
        return self


def read_image(path: PathLike, *, hdu: HduKey | None = None, companions: bool = True) -> FitsImage:
    """Read an image with all that a finder can use of its file.

    Parameters
    ----------
    path : str or path-like
        A FITS file of any name, plain, compressed or tile-compressed; or, with the ``asdf``
        extra, an ASDF file such as Roman's.
    hdu : int, str or (str, int), optional
        The image's number, name, or name and version. By default the first HDU named as a
        science image (``SCI``, ``IMAGE``), or else the first that holds an image.
    companions : bool, optional
        Whether to read the error, weight and data-quality extensions beside the image.

    Returns
    -------
    `~astropy.nddata.NDData`
        The 2-D ``data``, with ``mask`` (True means excluded), ``uncertainty``, ``unit`` and the
        celestial ``wcs``, each None if the file has none; the header as ``meta``; and ``notes``,
        sentences on what was chosen. Uncompressed, unscaled data stay memory-mapped, and
        changing them does not change the file. Of a cube of Stokes parameters ``data`` is I, and
        a finder that is asked for ``polarization`` finds Q and U too.
    """
    file = fitsfile.existing_file(path)
    if is_asdf(file):
        if hdu is not None:
            raise ValueError(f"{file}: an ASDF file has no HDU to choose")
        parts, notes, flags = read_asdf(file, companions)
        return FitsImage(**parts).as_read(notes, flags)
    with open_planes(file) as planes:
        chip, *others = choose_chips(planes, hdu)
        return read_chip(chip, planes, companions, others)


@contextmanager
def open_planes(path: PathLike, polarized: bool = False) -> Iterator[list[Plane]]:
    """The images of a FITS file, which has at least one."""
    file = fitsfile.existing_file(path)
    with fitsfile.open_fits(file, do_not_scale_image_data=True) as hdus:
        if not (planes := planes_of(hdus, file, polarized)):
            fitsfile.require_complete(hdus, file)
            raise ValueError(f"{file}: holds no image" + ", only tables" * (len(hdus) > 1))
        yield planes


def choose_chips(planes: list[Plane], key: HduKey | None) -> list[Plane]:
    """The one image that is asked for, or else all those of the sky."""
    if key is None:
        return chips_of(planes)
    hdus, file = planes[0].hdus, planes[0].path
    index = fitsfile.find_hdu(hdus, key, file)
    if not (chosen := [plane for plane in planes if plane.index == index]):
        raise ValueError(f"{file}: {describe_hdu(hdus, index)} holds no image")
    return chosen


def read_chip(
    chip: Plane, planes: list[Plane], companions: bool, unread: Sequence[Plane] = ()
) -> FitsImage:
    """Read one of the images of an open file; its notes name the `unread` chips."""
    hdus, file = chip.hdus, chip.path
    header, unreadable = fitsfile.merged_header(hdus, chip.index)
    data, *stokes = chip.stokes("IQU" if len(chip.layers) == 3 else "I")
    if unreadable:
        warn(f"{file}: left out {unreadable} header card(s) that break the FITS standard")
    if companions:  # the extensions that were cut off may be the image's own
        fitsfile.require_complete(hdus, file)
    unit, _ = header_unit(keyword(header, "BUNIT"), file)
    beside = companions_of(chip, planes) if companions else []
    usable = [plane for plane in beside if _is_usable(plane, chip)]
    uncertainty, noise_planes, noise_notes = read_uncertainty(usable, unit)
    mask, flags, mask_planes, mask_notes = read_quality(usable, chip)
    wcs = read_wcs(hdus, chip.index, file)
    if "BMAJ" not in header:
        header.update(_beam_from_table(hdus) or _beam_from_history(header))
    for name in SCALING_CARDS:  # they describe the stored values, not these
        header.remove(name, ignore_missing=True, remove_all=True)
    what = "I from the cube of Stokes parameters" if chip.layers else "the image"
    notes = [f"Read {what} in {chip}."]
    if unread:
        notes.append(f"Not read: the images in HDU {', '.join(str(p.index) for p in unread)}.")
    notes += [*noise_notes, *mask_notes]
    if unused := [str(plane) for plane in beside if plane not in (*noise_planes, *mask_planes)]:
        notes.append(f"Not used: {', '.join(unused)}.")
    image = FitsImage(data, uncertainty=uncertainty, mask=mask, wcs=wcs, meta=header, unit=unit)
    image.stokes = tuple(stokes)
    return image.as_read(notes, flags)


def as_plane(image: NDData, path: Path) -> Plane:
    """An image that came in no FITS file, as one with which masks and errors can be matched."""
    return Plane(fits.HDUList([fits.PrimaryHDU(image.data)]), 0, path)


def _is_usable(plane: Plane, chip: Plane) -> bool:
    """Whether a companion can serve. One that might have been meant to costs a warning."""
    fits_image = plane.shape == chip.shape
    if plane.role is None and fits_image:
        warn(f"{plane.path}: {plane} is not understood, and is left out")
    elif plane.role in (*NOISE, QUALITY) and not fits_image:
        warn(f"{plane.path}: {plane} has not the image's shape, and is left out")
    return fits_image


def holds_map(path: PathLike, *, hdu: HduKey | None = None) -> bool:
    """Whether a file, or the given HDU of it, is to be read as a HEALPix table."""
    file = fitsfile.existing_file(path)
    if is_asdf(file):
        return False
    with fitsfile.open_fits(file) as hdus:
        chosen = hdus if hdu is None else [hdus[fitsfile.find_hdu(hdus, hdu, file)]]
        tables = [each for each in chosen if type(each) is fits.BinTableHDU]
        if any(has_healpix_cards(table.header) for table in tables):
            return True
        return bool(tables) and not any(map(is_image, chosen))


def _beam_from_table(hdus: fits.HDUList) -> dict[str, float]:
    """The beam in degrees from CASA's table, which has a row for each plane."""
    if "BEAMS" not in hdus or keyword(hdus["BEAMS"].header, "NAXIS2") != 1:
        return {}
    table = hdus["BEAMS"]
    try:
        return {
            name: float(table.data[name][0]) * u.Unit(table.columns[name].unit).to(u.deg)
            for name in ("BMAJ", "BMIN", "BPA")
        }
    except (KeyError, TypeError, ValueError, AttributeError):
        return {}


def _beam_from_history(header: fits.Header) -> dict[str, float]:
    """The beam in degrees that AIPS last recorded."""
    beams = _AIPS_BEAM.findall("\n".join(header.get("HISTORY", [])))
    try:
        return dict(zip(("BMAJ", "BMIN", "BPA"), map(float, beams[-1]), strict=True))
    except (IndexError, ValueError):
        return {}
