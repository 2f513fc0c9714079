"""A plane of flags as a mask. Only faults reject a pixel; a flag that marks a source does not."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from astropeaks.io.fitsfile import keyword, warn
from astropeaks.io.pixels import row_blocks
from astropeaks.io.planes import conventions
from astropeaks.io.planes.roles import Plane

# A mosaic can be mostly empty, but a mask that rejects more than this is probably inverted.
_NEARLY_ALL = 0.95
_ALL_BITS = 2**63 - 1


@dataclass(frozen=True)
class Rule:
    """Which values reject a pixel: those with any of `bits`, or else all but 0, or else 0 alone.

    A pixel with one of the bits `suspect` is kept, and a source on it is flagged.
    """

    bits: int | None = None
    marks_good: bool = False
    suspect: int = 0

    @property
    def is_guess(self) -> bool:
        """Whether nothing said what the flags mean, so that all were taken for faults."""
        return self == Rule()

    def __str__(self) -> str:
        if self.bits is None:
            return "the value 0" if self.marks_good else "a value other than 0"
        if self.bits < 0:
            return f"any bit but those of {~self.bits}"
        return f"any of the bits {self.bits}"

    def rejects(self, flags: NDArray) -> NDArray[np.bool_]:
        """Apply the rule to some flags."""
        if self.bits is None:
            return (flags == 0) if self.marks_good else (flags != 0)
        return as_integers(flags) & self.bits != 0

    def mask(self, flags: NDArray) -> NDArray[np.bool_] | None:
        """The pixels of a whole plane that it rejects, or None if there are none."""
        if not any(self.rejects(flags[rows]).any() for rows in row_blocks(flags.shape)):
            return None
        mask = np.empty(flags.shape, bool)
        for rows in row_blocks(flags.shape):
            mask[rows] = self.rejects(flags[rows])
        return mask


@dataclass(frozen=True, eq=False)
class Flags:
    """A plane of flags with its rule, and its `name` in messages."""

    values: NDArray
    rule: Rule
    name: str

    def sliced(self, key: Any) -> "Flags":
        """Those of a part of the image."""
        return replace(self, values=self.values[key])


def worth_keeping(flags: list[Flags]) -> tuple[Flags, ...]:
    """The planes, if a search can learn more from them than their mask says; else none."""
    return tuple(flags) if any(f.rule.is_guess or f.rule.suspect for f in flags) else ()


def read_quality(
    companions: list[Plane], image: Plane
) -> tuple[NDArray[np.bool_] | None, tuple[Flags, ...], list[Plane], list[str]]:
    """The pixels that any quality extension rejects, their flags, those extensions, and notes."""
    planes = [plane for plane in companions if plane.role == conventions.QUALITY]
    union, used, notes = None, [], []
    for plane in planes:
        flags = plane.pixels()
        rule = rule_of(plane, flags, image)
        mask = rule.mask(flags)
        if mask is not None or rule.suspect:
            used.append(Flags(flags, rule, str(plane)))
        if rule.suspect:
            notes.append(
                f"Kept the pixels with the bits {rule.suspect}, and flagged their sources."
            )
        if mask is None:
            continue
        if (share := np.count_nonzero(mask) / mask.size) > _NEARLY_ALL:
            what = f"{plane.path}: {plane}"
            warn(f"{what} rejects nearly all of the image; it may mark the good pixels")
        count = np.count_nonzero(mask)
        notes.append(f"Left out {count:,} pixels ({share:.1%}) with {rule} in {plane}.")
        union = mask if union is None else union | mask
    return union, worth_keeping(used), planes, notes


def rule_of(plane: Plane, flags: NDArray, image: Plane) -> Rule:
    """The rule of a quality plane, by its own header, its image's or their archive."""
    card, value = conventions.MARKS_GOOD
    if plane.text(card) == value:
        return Rule(marks_good=True)
    if names := bit_names(plane):
        return Rule(_bad_named_bits(plane, names, flags))
    camera = tuple(str(image.inherited(card)).upper() for card in ("INSTRUME", "DETECTOR"))
    suspect = conventions.SUSPECT_BITS.get((camera[0], camera[1]), 0)
    for card in conventions.BAD_BIT_CARDS:
        for bits in (plane.inherited(card), image.inherited(card)):
            if isinstance(bits, int) and 0 < bits <= _ALL_BITS:
                return Rule(bits & ~suspect, suspect=bits & suspect)
    if suspect and plane.name == "DQ":
        return Rule(~suspect, suspect=suspect)
    archive = plane.archive or image.archive
    return Rule(archive.bad_bits if archive else None)


def bit_names(plane: Plane) -> dict[str, int]:
    """The value of each flag that the header names."""
    names = {}
    for header in (plane.hdus[0].header, plane.header):
        for card in header:
            prefix = next((p for p in conventions.BIT_PREFIXES if card.upper().startswith(p)), "")
            if prefix and type(bit := keyword(header, card)) is int and 0 <= bit < 63:
                names[card.upper().removeprefix(prefix)] = 1 << bit
    return names | _numbered_names(plane)


def _numbered_names(plane: Plane) -> dict[str, int]:
    names = {}
    for card in plane.header:
        if numbered := re.fullmatch(rf"{conventions.BIT_NAME_CARD}(\d+)", card):
            value = keyword(plane.header, conventions.BIT_VALUE_CARD + numbered[1])
            value = value if isinstance(value, int) else 1 << int(numbered[1])
            if 0 < value <= _ALL_BITS:
                names[plane.text(card)] = value
    return names


def _bad_named_bits(plane: Plane, names: dict[str, int], flags: NDArray) -> int:
    if conventions.SUMMARY_BIT in names:
        return names[conventions.SUMMARY_BIT]
    present = 0
    for rows in row_blocks(flags.shape):
        present |= int(np.bitwise_or.reduce(as_integers(flags[rows]), axis=None))
    known = conventions.BAD_BITS | conventions.HARMLESS_BITS
    if unknown := [name for name, bit in names.items() if name not in known and bit & present]:
        listed = ", ".join(unknown)
        warn(
            f"{plane.path}: {plane} has flags that are not understood, and reject nothing: {listed}"
        )
    bad = sum({bit for name, bit in names.items() if name in conventions.BAD_BITS})
    # A header that names no fault leaves the faults to the bits that it does not name.
    return bad or ~sum(set(names.values()))


def as_integers(flags: NDArray) -> NDArray[np.int64]:
    """The bits as they were written. Cut-out services save them as floats, with NaN for none."""
    if flags.dtype.kind == "f":
        return np.nan_to_num(flags, posinf=0, neginf=0).astype(np.int64)
    if flags.dtype.kind == "i" and flags.dtype.itemsize < 8:
        return flags.astype(np.int64) & (1 << 8 * flags.dtype.itemsize) - 1
    return flags.astype(np.int64)
