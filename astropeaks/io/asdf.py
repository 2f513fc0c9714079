"""Images in ASDF files, as Roman's pipeline writes them."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.nddata import StdDevUncertainty

from astropeaks.io.fitsfile import warn
from astropeaks.io.planes.conventions import ARCHIVES
from astropeaks.io.planes.noise import has_positive
from astropeaks.io.planes.quality import Flags, Rule, worth_keeping
from astropeaks.io.units import header_unit

# The newer files leave the unit to their schema.
_ROMAN_UNITS = {"wfi_image": "DN/s", "wfi_mosaic": "MJy/sr"}


def is_asdf(path: Path) -> bool:
    """Whether a file starts as ASDF does, whatever its name."""
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(5) == b"#ASDF"


def read_asdf(path: Path, companions: bool) -> tuple[dict[str, Any], list[str], tuple[Flags, ...]]:
    """The arguments of an NDData for the image in a file, notes on them, and its flags."""
    try:
        import asdf
    except ImportError:
        raise ImportError(f"{path}: an ASDF file needs pip install 'astropeaks[asdf]'") from None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about the schemas of pipelines that are not installed
        try:
            with asdf.open(path, memmap=False) as file:
                is_roman = "roman" in file.tree
                parts = _parts(file.tree["roman"] if is_roman else file.tree, companions)
        except MemoryError:
            raise
        except Exception as error:  # YAML, schemas and decompressors each have their own
            cause = (str(error).strip() or type(error).__name__).splitlines()[0]
            raise OSError(f"{path}: the ASDF file cannot be read: {cause}") from error
    data = parts.pop("data", None)
    if data is None or data.ndim != 2:
        raise ValueError(f"{path}: the ASDF file has no 2-D array named data or roman.data")
    image = {"data": data, "unit": header_unit(parts.pop("unit"), path)[0], "meta": fits.Header()}
    image["wcs"] = wcs = parts.pop("wcs")
    if wcs is not None and getattr(wcs, "pixel_n_dim", None) != 2:
        warn(f"{path}: the WCS is unsupported, or gwcs is missing, so there are no sky positions")
        image["wcs"] = None
    notes = ["Read the array named data in the ASDF file."]
    for name in [name for name, plane in parts.items() if plane.shape != data.shape]:
        warn(f"{path}: {name} has not the image's shape, and is left out")
        del parts[name]
    if "err" in parts and has_positive(parts["err"]):
        image["uncertainty"] = StdDevUncertainty(parts["err"].astype(data.dtype), copy=False)
        notes.append("The error map is err.")
    flags = []
    if "dq" in parts:
        rule = Rule(ARCHIVES["JWST and Roman"].bad_bits if is_roman else None)
        image["mask"] = mask = rule.mask(parts["dq"])
        if mask is not None:
            notes.append(f"Left out {np.count_nonzero(mask):,} pixels with {rule} in dq.")
            flags.append(Flags(parts["dq"], rule, "dq"))
    return image, notes, worth_keeping(flags)


def _parts(node: Any, companions: bool) -> dict[str, Any]:
    """The arrays, copied out of the open file, with the unit and the WCS."""
    names = ("data", "err", "dq") if companions else ("data",)
    parts: dict[str, Any] = {name: np.array(node[name]) for name in names if name in node}
    if "data" in parts and parts["data"].dtype.kind != "f":
        parts["data"] = parts["data"].astype(float)
    parts["unit"] = getattr(node.get("data"), "unit", _implied_unit(node))
    meta = node.get("meta")
    parts["wcs"] = meta["wcs"] if isinstance(meta, Mapping) and "wcs" in meta else node.get("wcs")
    return parts


def _implied_unit(node: Any) -> str | None:
    """The unit of a Roman image, by its kind and by how far it has been calibrated."""
    step = node
    for name in ("meta", "cal_step", "flux"):
        step = step.get(name) if isinstance(step, Mapping) else None
    # This step rescales data and err in place, and the file stays of its kind: see
    # romancal/flux/flux_step.py in the GitHub repository spacetelescope/romancal.
    if step == "COMPLETE":
        return "MJy/sr"
    tag = str(getattr(node, "tag", None) or getattr(node, "_tag", ""))
    return next((unit for kind, unit in _ROMAN_UNITS.items() if f"/{kind}-" in tag), None)
