"""A table that scripts can treat as they treat ``DAOStarFinder``'s, in photutils 2 and 3."""

import re
import warnings
from functools import cache
from typing import Any, ClassVar

import numpy as np
import photutils
import yaml
from astropy.io.fits.verify import VerifyWarning
from astropy.io.misc.yaml import AstropyDumper
from astropy.io.registry import UnifiedReadWriteMethod
from astropy.table import QTable, TableColumns
from astropy.table.connect import TableWrite
from astropy.utils.metadata import MergeStrategy
from photutils import detection

from astropeaks.detection.columns import describe_columns

# Version 3 brought this class, and with it new names for three columns and six arguments.
HAS_NEW_NAMES = hasattr(detection, "StarFinderCatalogBase")
OLD_NAMES = {"x_centroid": "xcentroid", "y_centroid": "ycentroid", "n_pixels": "npix"}


def new_table(columns: dict[str, Any]) -> QTable:
    """Return a table with the installed photutils' column names, which answers to both sets."""
    if not HAS_NEW_NAMES:
        table = OldNamesQTable(columns, copy=False)
        describe_columns(table)
        table.rename_columns(list(OLD_NAMES), list(OLD_NAMES.values()))
        return table
    table = _their_table()
    # It is a plain QTable only while `photutils.future_column_names` is set.
    table.__class__ = PlainQTable if type(table) is QTable else SourceQTable
    table.add_columns(list(columns.values()), names=list(columns), copy=False)
    return table


def use_new_names(table: QTable) -> None:
    """Rename the columns as photutils 3 has them, whichever version is installed."""
    for new, old in OLD_NAMES.items():
        if old in table.colnames:
            table.rename_column(old, new)


def stackable(meta: dict[str, Any]) -> dict[str, Any]:
    """Return metadata in which ``vstack`` takes the last frame's values without a warning."""
    return {
        name: stackable(value) if isinstance(value, dict) else _of_frame(value)
        for name, value in meta.items()
    }


def _their_table() -> QTable:
    """Return an empty table of photutils 3's own kind, which knows the old names too."""
    table = _blank_catalog().to_table(columns=[])
    table.meta = {}
    return table


@cache
def _blank_catalog() -> Any:
    class Blank(detection.StarFinderCatalogBase):
        x_centroid = y_centroid = None

        def apply_filters(self) -> Any:
            return self

    return Blank(np.zeros((1, 1)), np.zeros((0, 2), int), np.zeros((1, 1)))


class _Write(TableWrite):
    """``Table.write``, to which it is no news that our long keys become HIERARCH cards."""

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        meta = self._instance.meta
        ours = [key for key, value in meta.items() if isinstance(value, _OfFrame | bool)]
        with warnings.catch_warnings():
            message = f"Keyword name '({'|'.join(map(re.escape, ours))})' is greater"
            warnings.filterwarnings("ignore", message, VerifyWarning)
            return super().__call__(*args, **kwargs)


class PlainQTable(QTable):
    """A QTable of sources."""

    write = UnifiedReadWriteMethod(_Write)


class _OldColumns(TableColumns):
    def __missing__(self, name: Any) -> Any:
        if OLD_NAMES.get(name) not in self:
            raise KeyError(name)
        return self[OLD_NAMES[name]]


class OldNamesQTable(PlainQTable):
    """A QTable of sources with the columns of photutils 2, which can be read by their new names."""

    TableColumns = _OldColumns


def _their_class() -> Any:
    if not HAS_NEW_NAMES:
        return QTable
    with photutils.use_future_column_names(False):
        return type(_their_table())


class SourceQTable(PlainQTable, _their_class()):  # type: ignore[misc]
    """A QTable of sources. Only a subclass of photutils' table can be stacked with one."""


class _OfFrame:
    """Marks a value of the metadata that is expected to differ from one frame to the next."""


class _Float(_OfFrame, float):
    pass


class _Int(_OfFrame, int):
    pass


class _Text(_OfFrame, str):
    pass


def _of_frame(value: Any) -> Any:
    if isinstance(value, float):
        return _Float(value)
    return {int: _Int, str: _Text}.get(type(value), lambda same: same)(value)


class _KeepLast(MergeStrategy):
    """What astropy does with any conflict, less the warning. Defining the class registers it."""

    types: ClassVar = [(_OfFrame, _OfFrame)]
    enabled = True

    @classmethod
    def merge(cls, left: Any, right: Any) -> Any:
        return right


# YAML, and so ECSV, goes by the exact type.
for _dumper in (AstropyDumper, yaml.SafeDumper, yaml.Dumper):
    _dumper.add_representer(_Float, lambda dumper, value: dumper.represent_float(float(value)))
    _dumper.add_representer(_Int, lambda dumper, value: dumper.represent_int(int(value)))
    _dumper.add_representer(_Text, lambda dumper, value: dumper.represent_str(str(value)))
