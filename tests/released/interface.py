"""Describe the public interface of the installed package as plain data.

``python -m tests.released.interface > tests/released/X.Y.json`` records a release. Never rewrite
the record of an earlier one.
"""

import argparse
import inspect
import json
from functools import cache
from importlib import import_module

import astropy.units as u
import numpy as np
from scipy import stats

from astropeaks import Flag, HealpixFinder, NeymanPearsonFinder
from astropeaks.cli.arguments import _make_parser
from astropeaks.simulation import add_sources, simulate_sky
from tests.detection.starfields import tangent_wcs

MODULES = ["", ".datasets", ".healpix", ".io", ".simulation", ".theory", ".visualization"]
RETURNED = [
    "detection.inspection.Inspection",
    "healpix.inspection.SkyInspection",
    "bands.inspection.BandInspection",
]


def resolve(path):
    module, _, name = path.rpartition(".")
    return getattr(import_module(module), name)


def parameters(function):
    """Each parameter's name, kind and default, in order."""
    return [
        [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
        for p in inspect.signature(function).parameters.values()
    ]


def members(thing):
    """The parameters of a function, or of a class and each method that we define on it."""
    if not inspect.isclass(thing):
        return {"()": parameters(thing)} if callable(thing) else {}
    found = {} if thing is Flag else {"()": parameters(thing)}
    for base in reversed(thing.__mro__):
        if base.__module__.startswith("astropeaks"):
            for name in {*vars(base), *vars(base).get("__annotations__", ())}:
                if not name.startswith("_") or name == "__call__":
                    member = getattr(thing, name, None)
                    found[name] = (
                        parameters(member) if inspect.isroutine(member) and callable(member) else []
                    )
    return found


def names():
    modules = [import_module(f"astropeaks{name}") for name in MODULES]
    paths = [f"{module.__name__}.{name}" for module in modules for name in module.__all__]
    found = {path: members(resolve(path)) for path in paths}
    for path in (f"astropeaks.{name}" for name in RETURNED):
        found[path] = {k: v for k, v in members(resolve(path)).items() if k != "()"}
    return found


@cache
def tables():
    rng, prior = np.random.default_rng(0), stats.uniform(0, 10)
    image = add_sources(rng.normal(size=(64, 64)), 30, 30, 50, 3)
    flat = NeymanPearsonFinder(fwhm=3, prior=prior).inspect(image, wcs=tangent_wcs())
    sky = simulate_sky(30, nside=128, rng=rng).map
    sphere = HealpixFinder(fwhm=32 * u.arcmin, prior=prior).inspect(sky)
    found = {}
    for name, inspection in (("image", flat), ("map", sphere)):
        for kind, table in (("catalog", inspection.catalog()), ("peaks", inspection.peaks)):
            found[f"{name} {kind}"] = {"columns": table.colnames, "meta": sorted(table.meta)}
    return found


def options():
    (commands,) = (a for a in _make_parser()._actions if isinstance(a, argparse._SubParsersAction))
    return {
        name: {
            flag: action.nargs != 0 for action in parser._actions for flag in action.option_strings
        }
        for name, parser in commands.choices.items()
    }


def flags():
    return {flag.name: flag.value for flag in Flag}


if __name__ == "__main__":
    parts = {part.__name__: part() for part in (names, tables, options, flags)}
    lines = (
        f' "{part}": {{\n'
        + ",\n".join(f'  "{k}": {json.dumps(v, sort_keys=True)}' for k, v in entries.items())
        + "\n }"
        for part, entries in parts.items()
    )
    print("{\n" + ",\n".join(lines) + "\n}")
