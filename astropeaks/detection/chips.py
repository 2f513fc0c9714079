"""One catalogue, under one criterion, from all the chips of an exposure."""

import re
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from astropy.table import QTable, vstack
from astropy.utils.exceptions import AstropyUserWarning
from numpy.typing import NDArray

from astropeaks.detection.columns import describe_columns
from astropeaks.detection.daofind.tables import use_new_names
from astropeaks.detection.finder import NeymanPearsonFinder
from astropeaks.detection.observation import Observation
from astropeaks.detection.selection import Run, count_lost
from astropeaks.detection.settings import Settings
from astropeaks.engine import Criterion, Survey, decide

# Each chip's rows are made at this S/N, below any cut, since the cut depends on all the chips.
_ANY_SNR = 1e-6
_PER_CHIP: tuple[str, ...] = ("fwhm", "ratio", "theta", "fwhm_origin", "pixel_noise", "area")
_PER_CHIP += ("psf", "psf_fwhm", "psf_varies", "n_psf_stars", "gain", "confused_share")
_AFTER_CHIP = re.compile(r"flux_density|relative_size|aperture_flux(_err)?_\d")

# Reads a chip, and gives the (x, y) to measure on it, if it is not to be searched.
Reader = Callable[[], tuple[Observation, NDArray | None]]


@dataclass(frozen=True)
class _Chip:
    """What is kept of a chip, so that only one is in memory at a time."""

    table: QTable
    snr: NDArray  # of all its peaks, before the cuts
    survey: Survey
    beaten: NDArray


def search_chips(
    finder: NeymanPearsonFinder, readers: Mapping[str, Reader], hold: bool = False
) -> QTable:
    """Return the sources of all chips, with each one's name in the column ``chip``.

    Each chip has its own noise, filter and width. The S/N that a source must reach is the same on
    all, and ``n_spurious`` and ``fdr`` hold for the whole table. The criterion is not `threshold`.
    With `hold`, the readers' positions are those of ``measure``, and not of ``xycoords``.
    """
    settings = finder._settings
    if len(settings.profiles) > 1:
        raise ValueError(f"all the chips at once take one profile, not {len(settings.profiles)}")
    chips, is_forced = _search_each(settings, readers, hold)
    survey = _pooled([chip.survey for chip in chips.values()])
    snr = np.concatenate([chip.snr for chip in chips.values()])
    part = np.repeat(np.arange(len(chips)), [len(chip.snr) for chip in chips.values()])
    criterion = Criterion.choose() if hold else settings.criterion()
    decision = decide(criterion, snr, part, survey)
    table = _stacked({name: chip.table for name, chip in chips.items()})
    if not is_forced:
        table = table[table["snr"] >= decision.snr]
    table["id"][:] = np.arange(1, len(table) + 1)
    table["n_spurious"][:] = survey.n_spurious(np.asarray(table["snr"]))
    if not hold:
        table["daofind_mag"] += 2.5 * np.log10(max(decision.snr / _ANY_SNR, 1))
    own = {name: _own_meta(chip.table.meta) for name, chip in chips.items()}
    typical = sorted(chips.values(), key=lambda chip: chip.table.meta["fwhm"])[len(chips) // 2]
    table.meta = typical.table.meta | {
        "criterion": criterion.name,
        "snr_threshold": float(decision.snr),
        "n_spurious_expected": float(decision.n_spurious),
        "n_cut_by_shape": 0 if is_forced else int(np.sum(snr >= decision.snr)) - len(table),
        "area": survey.area,
        **count_lost(np.concatenate([c.beaten for c in chips.values()]), decision.snr),
        "confused_share": sum(m["confused_share"] * m["area"] for m in own.values())
        / max(survey.area, 1),
        "chips": own,
    }
    table.meta["settings"] |= {"snr": None, criterion.name: criterion.value}
    return table


def _own_meta(meta: dict[str, Any]) -> dict[str, Any]:
    return {key: meta[key] for key in meta if key in _PER_CHIP or key.startswith("aperture_")}


def _search_each(
    settings: Settings, readers: Mapping[str, Reader], hold: bool
) -> tuple[dict[str, _Chip], bool]:
    """Search the chips. One with too few stars to show their width takes that of the others."""
    chips, starless, is_forced = {}, {}, False
    for name, read in readers.items():
        observation, xycoords = read()
        is_forced |= xycoords is not None
        try:
            chips[name] = _search(replace(settings, xycoords=xycoords), observation, hold)
        except ValueError as error:
            if settings.fwhm is not None or "fwhm" not in str(error):
                error.args = (f"chip {name}: {error}",)
                raise
            starless[name] = error
    if not chips:
        raise next(iter(starless.values()))
    fwhm = float(np.median([chip.table.meta["fwhm"] for chip in chips.values()]))
    for name in starless:
        observation, xycoords = readers[name]()
        chips[name] = _search(replace(settings, fwhm=fwhm, xycoords=xycoords), observation, hold)
        chips[name].table.meta |= {"fwhm_origin": "measured"}
        chips[name].table.meta["settings"]["fwhm"] = None
    return {name: chips[name] for name in readers}, is_forced


def _search(settings: Settings, observation: Observation, hold: bool) -> _Chip:
    if hold:
        run = Run.of(replace(settings, xycoords=None), observation, places=settings.xycoords)
        table = run.table(run.measured())
    else:
        run = Run.of(settings, observation)
        table = run.table(run.rows(Criterion("snr", _ANY_SNR)))
    use_new_names(table)
    return _Chip(table, np.array(run.search.peaks["snr"]), run.search.survey, run.search.beaten)


def _pooled(surveys: list[Survey]) -> Survey:
    areas = [survey.area for survey in surveys]
    weights = areas if any(areas) else None
    return replace(
        surveys[0],
        statistics=[survey.statistics[0] for survey in surveys],
        areas=areas,
        n_sources=sum(survey.n_sources for survey in surveys),
        skewness=float(np.average([survey.skewness for survey in surveys], weights=weights)),
    )


def _stacked(tables: dict[str, QTable]) -> QTable:
    """Join the tables in the unit and the frame of the first."""
    first = next(iter(tables.values()))
    lacking = [name for name, table in tables.items() if "sky_centroid" not in table.colnames]
    if 0 < len(lacking) < len(tables):
        message = f"chip {', '.join(lacking)} has no WCS, so the catalogue has no sky positions"
        warnings.warn(message, AstropyUserWarning, stacklevel=3)
    parts, shared = [], set.intersection(*(set(table.colnames) for table in tables.values()))
    for name, table in tables.items():
        units = [each["amplitude"].unit for each in (table, first)]
        if units[0] != units[1] and (None in units or not units[0].is_equivalent(units[1])):
            said = ("without a unit" if unit is None else f"in {unit}" for unit in units)
            raise ValueError("chip {} is {}, and the first {}".format(name, *said))
        part: Any = QTable(table, meta={}, copy=False)
        if not lacking:
            sky = part["sky_centroid"]
            part["sky_centroid"] = sky.transform_to(first["sky_centroid"], merge_attributes=False)
        part.remove_columns([column for column in part.colnames if column not in shared])
        part["chip"] = np.full(len(part), name)
        parts.append(part)
    stack = vstack(parts, metadata_conflicts="silent")
    # Programs know `chip` as the column that follows the older ones.
    for name in [name for name in stack.colnames if _AFTER_CHIP.match(name)]:
        stack.columns.move_to_end(name)
    describe_columns(stack)
    stack["chip"].description = "The extension that holds the source, as --hdu names it"
    return stack
