"""DS9 regions: a marker for each source, to lay over an image."""

import re

import numpy as np
from astropy.table import QTable

from astropeaks.io.formats.common import SKY_COLUMN, to_json

_PIXELS = [("x_centroid", "y_centroid"), ("xcentroid", "ycentroid")]


def encode(catalog: QTable) -> bytes:
    """The content of the file."""
    if SKY_COLUMN in catalog.colnames:
        sky = catalog[SKY_COLUMN].icrs
        system, first, second = "icrs", sky.ra.deg, sky.dec.deg
    elif names := next((pair for pair in _PIXELS if set(pair) <= set(catalog.colnames)), None):
        system = "image"
        # DS9 counts pixels from 1.
        first, second = (np.asarray(catalog[name]) + 1 for name in names)
    else:
        raise ValueError(f"regions need a {SKY_COLUMN} column, or x_centroid and y_centroid")
    named = next((name for name in ("name", "id") if name in catalog.colnames), None)
    labels = catalog[named] if named else range(1, len(catalog) + 1)
    lines = ["# Region file format: DS9 version 4.1", f"# meta {to_json(catalog.meta)}", system]
    for a, b, label in zip(first, second, labels, strict=True):
        if np.isfinite(a + b):
            text = re.sub(r"[^\w .+-]", "_", str(label), flags=re.ASCII)
            lines.append(f"point({a:.8f},{b:.8f}) # point=circle text={{{text}}}")
    return "\n".join([*lines, ""]).encode()
