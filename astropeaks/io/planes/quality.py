"""A plane of flags as a mask. Only faults reject a pixel; a flag that marks a source does not."""

from dataclasses import dataclass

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
    """Which values reject a pixel: those with any of `bits`, or else all but 0, or else 0 alone."""

    bits: int | None = None
    marks_good: bool = False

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
        return _integers(flags) & self.bits != 0

    def mask(self, flags: NDArray) -> NDArray[np.bool_] | None:
        """The pixels of a whole plane that it rejects, or None if there are none."""
        if not any(self.rejects(flags[rows]).any() for rows in row_blocks(flags.shape)):
            return None
        mask = np.empty(flags.shape, bool)
        for rows in row_blocks(flags.shape):
            mask[rows] = self.rejects(flags[rows])
        return mask


def read_quality(
    companions: list[Plane], image: Plane
) -> tuple[NDArray[np.bool_] | None, list[Plane], list[str]]:
    """The pixels that any quality extension rejects, those extensions, and notes on them."""
    planes = [plane for plane in companions if plane.role == conventions.QUALITY]
    union, notes = None, []
    for plane in planes:
        flags = plane.pixels()
        rule = rule_of(plane, flags, image)
        if (mask := rule.mask(flags)) is None:
            continue
        if (share := np.count_nonzero(mask) / mask.size) > _NEARLY_ALL:
            what = f"{plane.path}: {plane}"
            warn(f"{what} rejects nearly all of the image; it may mark the good pixels")
        count = np.count_nonzero(mask)
        notes.append(f"Left out {count:,} pixels ({share:.1%}) with {rule} in {plane}.")
        union = mask if union is None else union | mask
    return union, planes, notes


def rule_of(plane: Plane, flags: NDArray, image: Plane) -> Rule:
    """The rule of a quality plane, by its own header, its image's or their archive."""
    card, value = conventions.MARKS_GOOD
    if plane.text(card) == value:
        return Rule(marks_good=True)
    if names := bit_names(plane):
        return Rule(_bad_named_bits(plane, names, flags))
    for card in conventions.BAD_BIT_CARDS:
        for bits in (plane.inherited(card), image.inherited(card)):
            if isinstance(bits, int) and 0 < bits <= _ALL_BITS:
                return Rule(bits)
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
    return names


def _bad_named_bits(plane: Plane, names: dict[str, int], flags: NDArray) -> int:
    if conventions.SUMMARY_BIT in names:
        return names[conventions.SUMMARY_BIT]
    present = 0
    for rows in row_blocks(flags.shape):
        present |= int(np.bitwise_or.reduce(_integers(flags[rows]), axis=None))
    known = conventions.BAD_BITS | conventions.HARMLESS_BITS
    if unknown := [name for name, bit in names.items() if name not in known and bit & present]:
        listed = ", ".join(unknown)
        warn(
            f"{plane.path}: {plane} has flags that are not understood, and reject nothing: {listed}"
        )
    bad = sum({bit for name, bit in names.items() if name in conventions.BAD_BITS})
    # A header that names no fault leaves the faults to the bits that it does not name.
    return bad or ~sum(set(names.values()))


def _integers(flags: NDArray) -> NDArray[np.int64]:
    """The bits as they were written. Cut-out services save them as floats, with NaN for none."""
    if flags.dtype.kind == "f":
        return np.nan_to_num(flags, posinf=0, neginf=0).astype(np.int64)
    if flags.dtype.kind == "i" and flags.dtype.itemsize < 8:
        return flags.astype(np.int64) & (1 << 8 * flags.dtype.itemsize) - 1
    return flags.astype(np.int64)
