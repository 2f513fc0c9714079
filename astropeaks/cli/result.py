"""What the search of an image or of a map hands back to the command."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from astropy.table import QTable

from astropeaks.cli.messages import counted
from astropeaks.io.mapwriter import MapProduct


@dataclass(frozen=True)
class Result:
    """A catalogue, sentences on how it came about, and what else was asked for."""

    catalog: QTable
    notes: list[str]
    summary: str
    inspection: Any = None
    maps: dict[Path, MapProduct] = field(default_factory=dict)
    images: dict[Path, Any] = field(default_factory=dict)  # of FITS files
    tables: dict[Path, QTable] = field(default_factory=dict)


# A search whose files have been read.
Search = Callable[[], Result]


def summarize(catalog: QTable) -> str:
    """How many sources were found, how deep, and how many of them may be false."""
    threshold, false = (catalog.meta[key] for key in ("snr_threshold", "n_spurious_expected"))
    if not catalog.meta["area"]:
        return "Found no sources: there is no usable pixel."
    if len(catalog) == 0:
        return "Found no sources."
    return (
        f"Found {counted(len(catalog), 'source')} with S/N ≥ {threshold:.3g}; "
        f"a Gaussian background would give {float(f'{false:.2g}'):g} false ones."
    )
