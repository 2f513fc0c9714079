"""Masks and noise that come in files of their own, for one chip or for several."""

import re

import numpy as np
from astropy.nddata import NDData, NDUncertainty
from numpy.typing import NDArray

from astropeaks.io.fitsfile import keyword, warn
from astropeaks.io.planes import conventions
from astropeaks.io.planes.conventions import ERROR, NOISE, QUALITY
from astropeaks.io.planes.evidence import Evidence
from astropeaks.io.planes.noise import UNIT_POWERS, as_uncertainty, has_positive, unit_of
from astropeaks.io.planes.quality import Rule, bit_names, rule_of
from astropeaks.io.planes.roles import Plane, chip_label, chips_of

# A plane of this many times the scatter of the pixels is not guessed to be their rms.
_ABSURD = 10.0
_ADVICE = "--error-kind says what it holds"


def matching_plane(
    planes: list[Plane], roles: tuple[str, ...], chip: Plane, chips: list[Plane], label: str
) -> Plane:
    """The plane of another file for one of `chips`, in the first of `roles` that the file has."""
    groups = ([plane for plane in planes if plane.role == role] for role in roles)
    choices = next(filter(None, groups), None) or chips_of(planes)
    plane = _same_chip(choices, chip, chips)
    if plane is None:
        present = ", ".join(chip_label(each, planes) for each in choices[:20])
        raise ValueError(f"{label} has no plane that is named for {chip}; it has HDU {present}")
    if len(plane.shape) == 2 and plane.shape != chip.shape:
        sizes = ("{1} × {0}".format(*each.shape) for each in (plane, chip))
        raise ValueError("{} has {} pixels, and the image {}".format(label, *sizes))
    return plane


def _same_chip(choices: list[Plane], chip: Plane, chips: list[Plane]) -> Plane | None:
    """By the cards that tell chips apart, by name, by version, or else by place in the file."""
    several = len(choices) > 1 or len(chips) > 1
    marks = [
        ([keyword(plane.header, card) for plane in choices], keyword(chip.header, card))
        for card in conventions.CHIP_CARDS
    ]
    stems = [plane.stem or None for plane in choices]
    # A lone mask may have any name, but one with a number in it is a chip's.
    if len(choices) > 1 or all(re.search(r"\d", str(stem)) for stem in (*stems, chip.stem)):
        marks.append((stems, chip.stem or None))
    if several:
        marks.append(([plane.version for plane in choices], chip.version))
    left = list(range(len(choices)))
    for theirs, own in marks:
        if own is not None and any(theirs[i] is not None for i in left):
            left = [i for i in left if str(theirs[i] or 1).upper() == str(own).upper()]
            if len(left) < 2:
                break
    if len(left) < 2:
        return choices[left[0]] if left else None
    if len(left) == len(chips) and chip in chips:
        return choices[left[chips.index(chip)]]
    same = [choices[i] for i in left if choices[i].name == chip.name]
    return same[0] if len(same) == 1 else None


def read_mask(plane: Plane, chip: Plane, label: str) -> tuple[NDArray, Rule]:
    """The pixels that a file excludes. A user's own mask does so wherever it is not 0."""
    if plane.role in NOISE:
        raise ValueError(f"{label} holds {_a(plane.role)} map, and no mask; give it as --error")
    flags = plane.pixels()
    is_archives = _role_of_file(plane, chip) == QUALITY or bit_names(plane)
    rule = rule_of(plane, flags, chip) if plane.role == QUALITY or is_archives else Rule()
    if rule.is_guess:
        return flags, rule
    mask = rule.mask(flags)
    return np.broadcast_to(False, flags.shape) if mask is None else mask, rule


def read_noise(
    plane: Plane, chip: Plane, image: NDData, kind: str | None, label: str
) -> tuple[NDUncertainty, str]:
    """The noise in a file, and its role, which is `kind` if that is given."""
    if kind is None and plane.role == QUALITY:
        raise ValueError(f"{label} holds flags, and no errors; give it as --mask")
    values = plane.pixels()
    if not has_positive(values):
        raise ValueError(f"{label} has no positive value")
    role = (
        kind or _stated_role(plane, chip, image) or _likely_role(plane, chip, values, image, label)
    )
    return as_uncertainty(plane, values, role, image.unit, label)[0], role


def _role_of_file(plane: Plane, chip: Plane) -> str | None:
    archive, name = plane.archive or chip.archive, plane.path.name.lower()
    files = archive.files if archive else {}
    return next((role for part, role in files.items() if part in name), None)


def _stated_role(plane: Plane, chip: Plane, image: NDData) -> str | None:
    """By the header, the archive's name for the file, or a unit that is not the image's."""
    if plane.role in NOISE:
        return plane.role
    if role := _role_of_file(plane, chip):
        return role if role in NOISE else None
    unit = unit_of(plane)
    if unit is None or not unit.bases or unit == image.unit:
        return None
    for role, power in UNIT_POWERS.items():
        if image.unit is None:
            if power != 1 and set(unit.powers) == {power}:
                return role
        elif unit.is_equivalent(image.unit**power):
            return role
    return None


def _likely_role(plane: Plane, chip: Plane, values: NDArray, image: NDData, label: str) -> str:
    """By the file's name, unless the pixels contradict it, or else by the pixels."""
    evidence = Evidence.of(values, image.data)
    own, images = (re.findall("[a-z]+", each.path.name.lower()) for each in (plane, chip))
    for word in images:
        if word in own:
            own.remove(word)
    named = [conventions.FILE_WORDS[word] for word in own if word in conventions.FILE_WORDS]
    if named and named[-1] != ERROR and not (evidence and evidence.contradicts(named[-1])):
        return named[-1]
    if evidence is None:
        return ERROR
    role = evidence.role()
    # A name that says "rms" yields only to a pattern that no rms can have.
    if named[-1:] == [ERROR] and not evidence.contradicts(ERROR):
        role = ERROR
    ratio = evidence.level / evidence.scatter
    if role != ERROR:
        warn(f"{label} follows the image's noise as {_a(role)} does, and is read as one; {_ADVICE}")
    elif ratio >= _ABSURD and not named and unit_of(plane) in (None, image.unit):
        doubt = f"{label} is {ratio:.2g} times the scatter of the pixels, so hardly an rms"
        raise ValueError(f"{doubt}; {_ADVICE}")
    return role


def _a(role: str) -> str:
    return f"{'an' if role[0] in 'ei' else 'a'} {role}"
