"""What each image of a file holds, and to which chip it belongs."""

import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from astropy.io import fits
from numpy.typing import NDArray

from astropeaks.io.fitsfile import describe_hdu, keyword
from astropeaks.io.pixels import is_image, plane_shape, read_pixels
from astropeaks.io.planes import conventions
from astropeaks.io.planes.conventions import NAMES, NOISE, OTHER, QUALITY, SCIENCE, Archive
from astropeaks.io.planes.stokes import stokes_layers


@dataclass(frozen=True, eq=False)
class Plane:
    """An image HDU of an open file."""

    hdus: fits.HDUList
    index: int
    path: Path
    polarized: bool = False  # whether the user expects a cube of I, Q and U

    def __str__(self) -> str:
        return describe_hdu(self.hdus, self.index)

    @property
    def header(self) -> fits.Header:
        """Its own cards."""
        return self.hdus[self.index].header

    @cached_property
    def shape(self) -> tuple[int, ...]:
        """Without the axes of length one, and that of the Stokes parameters."""
        return plane_shape(self.hdus[self.index])[bool(self.layers) :]

    @cached_property
    def layers(self) -> dict[str, int]:
        """Where I, Q and U are, if it is a cube of them."""
        return stokes_layers(self.hdus[self.index], self.polarized) or {}

    def pixels(self) -> NDArray[Any]:
        """The physical values, which the open file then no longer holds on to; of a cube, I."""
        return self.stokes("I")[0]

    def stokes(self, names: str) -> list[NDArray[Any]]:
        """Like `pixels`, for some of the letters of `layers`."""
        values = [read_pixels(self.hdus, self.index, self.path, self.layers.get(n)) for n in names]
        vars(self.hdus[self.index]).pop("data", None)
        return values

    def text(self, card: str) -> str:
        """One of its own cards in capitals; empty if it is absent."""
        return _capitals(keyword(self.header, card))

    def inherited(self, card: str) -> Any:
        """One of its own cards, or else the primary header's."""
        own = keyword(self.header, card)
        return keyword(self.hdus[0].header, card) if own is None else own

    @cached_property
    def name(self) -> str:
        """``EXTNAME``, unless it is one that writers give to any image."""
        name = self.text("EXTNAME")
        return "" if name in ("PRIMARY", "COMPRESSED_IMAGE") else name

    @cached_property
    def version(self) -> Any:
        """``EXTVER``, or None."""
        return keyword(self.header, "EXTVER")

    @cached_property
    def stem(self) -> str:
        """The part of the name that tells the chip, such as ``CCD1`` of ``CCD1.ERR``."""
        return _parse_name(self.name)[1]

    @cached_property
    def role(self) -> str | None:
        """What it holds, or None if nothing says so."""
        stated = [roles.get(self.text(card)) for card, roles in conventions.CARDS.items()]
        stated.append(_parse_name(self.name)[0])
        if self.text("HDUCLAS2") == "ERROR" and self.text("HDUCLAS3") and not any(stated[:2]):
            return None  # a kind of error that we do not know
        for card, roles in conventions.FILE_CARDS.items():
            value = self.inherited(card) if self.hdus[0].size == 0 else self.text(card)
            stated.append(roles.get(_capitals(value)))
        # Planes are often made with a copy of the image's header, so "science" says least.
        specific = (role for role in stated if role not in (None, SCIENCE))
        return next(specific, SCIENCE if SCIENCE in stated else None)

    @cached_property
    def archive(self) -> Archive | None:
        """Its makers, if their flags have fixed meanings."""
        for archive in conventions.ARCHIVES.values():
            pairs = ((pattern, self.inherited(card)) for card, pattern in archive.cards.items())
            if any(re.fullmatch(pattern, _capitals(value)) for pattern, value in pairs):
                return archive
        return None


def planes_of(hdus: fits.HDUList, path: Path, polarized: bool = False) -> list[Plane]:
    """All the images of a file."""
    return [Plane(hdus, index, path, polarized) for index, hdu in enumerate(hdus) if is_image(hdu)]


def chips_of(planes: list[Plane]) -> list[Plane]:
    """The images of the sky: those named so, or else those that are named as nothing else."""
    named = [plane for plane in planes if plane.role == SCIENCE]
    unknown = [plane for plane in planes if plane.role is None and not plane.text("HDUCLAS3")]
    chips = named or unknown or [plane for plane in planes if plane.role == planes[0].role]
    return [chip for chip in chips if len(chip.shape) >= 2] or chips[:1]


def chip_label(chip: Plane, planes: list[Plane]) -> str:
    """The shortest text by which ``--hdu`` finds a chip."""
    versions = [plane.version or 1 for plane in planes if plane.name == chip.name]
    if not chip.name or chip.name.isdecimal() or versions.count(chip.version or 1) > 1:
        return str(chip.index)
    return chip.name if len(versions) == 1 else f"{chip.name},{chip.version or 1}"


def companions_of(image: Plane, planes: list[Plane]) -> list[Plane]:
    """The other images of a file that belong to a chip, the most clearly named first."""
    chips = chips_of(planes)
    if image.role not in (SCIENCE, None):
        return []
    chips = chips if image in chips else [p for p in planes if p.role == image.role]
    own = [p for p in planes if p not in chips and _owner(p, chips) is image]
    # The error of a flat field, say, is not the image's.
    strangers = {p.name for p in own if p.role in (None, OTHER)} - {"", image.stem}
    return sorted(
        (p for p in own if p.role not in (*NOISE, QUALITY) or p.stem not in strangers),
        key=lambda plane: plane.stem != image.stem,
    )


def _owner(plane: Plane, chips: list[Plane]) -> Plane | None:
    """Cards, names and versions pair the extensions up where they can; else their order does."""
    if len(chips) == 1:
        return chips[0]
    if plane.name:
        pointing = [c for c in chips if plane.name in map(c.text, conventions.POINTERS)]
        target = plane.text(conventions.BACK_POINTER)
        pointing = pointing or [chip for chip in chips if target and chip.name == target]
        if len(pointing) == 1:
            return pointing[0]
    if len({_identity(chip) for chip in chips}) == len(chips):
        same = [chip for chip in chips if _identity(chip) == _identity(plane)]
        if same or plane.stem or not any(chip.stem for chip in chips):
            return same[0] if same else None
        same = [chip for chip in chips if chip.version == plane.version is not None]
        if len(same) == 1:
            return same[0]
    before = [chip for chip in chips if chip.index < plane.index]
    return before[-1] if before else None


def _identity(plane: Plane) -> tuple[str, Any]:
    return plane.stem, plane.version or 1


def _parse_name(name: str) -> tuple[str | None, str]:
    """The role that a name states, and the rest of it, as in ``CCD1.ERR``, ``ERR_2``, ``ERR2``."""
    if name in NAMES:
        return NAMES[name], ""
    *first, last = re.split(r"[._ -]", name)
    if last in NAMES:
        return NAMES[last], ".".join(word for word in first if NAMES.get(word) != SCIENCE)
    numbered = re.fullmatch(r"([A-Z]+)(?:[._ -](.*\d.*)|(\d+))", name)
    if numbered and numbered[1] in NAMES:
        return NAMES[numbered[1]], numbered[2] or numbered[3]
    return None, ".".join([*first, last])


def _capitals(value: Any) -> str:
    return "" if value is None else str(value).upper()
