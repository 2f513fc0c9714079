"""The maps of Q and U that go with a map of intensity."""

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from astropeaks.detection.stokes import check_polarization, u_sign
from astropeaks.healpix.maps.sky import Pixels, Sky, as_sky
from astropeaks.io.maps import SkyMap, read_polarization


@dataclass(frozen=True, eq=False)
class Stokes:
    """Q and U, and the factors that give each the unit of I and the IAU's convention."""

    skies: tuple[Sky, Sky]
    factors: tuple[float, float]

    def take(self, pixels: np.ndarray) -> list[Pixels]:
        """Q and U at ``pixels``, with the factors applied."""
        taken = zip((sky.take(pixels) for sky in self.skies), self.factors, strict=True)
        return [(v * f, None if noise is None else noise * f**2) for (v, noise), f in taken]


def gather(sky: Any, polarization: bool | str, **options: Any) -> tuple[Sky, Stokes | None]:
    """The intensity of a map, and with ``polarization`` its Q and U; options are `as_sky`'s."""
    check_polarization(polarization)
    if not polarization:
        return as_sky(sky, **options), None
    if isinstance(sky, str | os.PathLike | SkyMap):
        intensity = as_sky(sky, **_for_plane(options, 0))
        assert intensity.file is not None
        header, (planes, scales) = intensity.file.header, read_polarization(intensity.file)
    else:
        first, *planes = _three_rows(sky)
        intensity, header = as_sky(first, **_for_plane(options, 0)), None
        scales = [_scale(plane, intensity) for plane in planes]
    sign, note = u_sign(polarization, header, "COSMO")
    shared: dict[str, Any] = {
        "nest": intensity.nest,
        "frame": intensity.frame,
        "mask": None,
        "column": None,
    }
    q, u = (as_sky(p, **_for_plane(options, n) | shared) for n, p in enumerate(planes, 1))
    if not q.nside == u.nside == intensity.nside:
        raise ValueError(f"I, Q and U have nside {intensity.nside}, {q.nside} and {u.nside}")
    _refuse_if_empty(q, u)
    q, u = (replace(part, excluded=intensity.excluded) for part in (q, u))
    stokes = Stokes((q, u), (scales[0], sign * scales[1]))
    return replace(intensity, notes=(*intensity.notes, note)), stokes


def _three_rows(sky: Any) -> list[Any]:
    rows = list(sky) if isinstance(sky, list | tuple) or np.ndim(sky) == 2 else [sky]
    if len(rows) != 3 or any(np.ndim(row) != 1 for row in rows):
        raise ValueError(
            "polarization needs I, Q and U, as a file or as three rows of HEALPix pixels; "
            "this map has no Q and U"
        )
    return rows


def _for_plane(options: dict[str, Any], index: int) -> dict[str, Any]:
    """The options, with one row of a noise map that has three."""
    noise: dict[str, Any] = {name: options.get(name) for name in ("variance", "hits")}
    rows = {k: v[index] for k, v in noise.items() if np.ndim(v) == 2 and len(v) == 3}
    return options | rows


def _scale(plane: Any, intensity: Sky) -> float:
    unit = getattr(plane, "unit", None)
    return 1.0 if unit is None or intensity.unit is None else float(unit.to(intensity.unit))


def _refuse_if_empty(q: Sky, u: Sky) -> None:
    """Files without polarisation may still have its columns, as placeholders."""
    if q.file is not None and not any(np.any(abs(sky.values) > 0) for sky in (q, u)):
        raise ValueError(f"{q.file.path}: its Q and U are empty, so it has no polarization")
