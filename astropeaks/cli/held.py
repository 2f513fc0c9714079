"""The catalogue of ``--positions`` with ``--hold``, in which every position has a row."""

import warnings
from pathlib import Path

import numpy as np
from astropy.table import QTable
from numpy.typing import NDArray

from astropeaks.cli.messages import counted
from astropeaks.engine import Flag


def in_listed_order(catalog: QTable, ids: NDArray) -> QTable:
    """Sort the rows of several chips by `ids`, the places of their positions in the list."""
    catalog["id"][:] = ids
    outside = _is_outside(catalog)
    rows = np.flatnonzero(~(outside & np.isin(ids, ids[~outside])))
    return catalog[rows[np.argsort(ids[rows], kind="stable")]]


def summarize_held(catalog: QTable, listed: Path) -> str:
    """Warn of the positions that have no flux, and count those that have one."""
    ids, outside = np.asarray(catalog["id"]), _is_outside(catalog)
    measured = set(ids[np.isfinite(catalog["psf_flux"])])
    unmeasured = {"outside the image": set(ids[outside]), "masked": set(ids[~outside]) - measured}
    for reason, some in unmeasured.items():
        if some:
            where = f"{counted(len(some), 'position')} of {listed}"
            warnings.warn(f"the fluxes are NaN at {where}: {reason}", stacklevel=1)
    return f"Measured at {counted(len(measured), 'held position')}."


def _is_outside(catalog: QTable) -> NDArray:
    return np.asarray(catalog["flags"]) & Flag.OUTSIDE != 0
