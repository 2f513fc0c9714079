"""A finder that is a dataclass of its arguments: how it is stored, recorded and shown."""

import os
from dataclasses import MISSING, fields
from typing import Any, ClassVar

from astropeaks.detection.columns import plain
from astropeaks.numerics.parallel import Spread

_RUNNING = ("workers", "executor", "progress_bar")


class FinderOfFields:
    """Its state is its public arguments, so the classes behind it are free to change."""

    __dataclass_fields__: ClassVar[dict[str, Any]]

    def _spread(self) -> Spread:
        return Spread(*(getattr(self, name) for name in _RUNNING))

    def _recorded(self) -> dict[str, Any]:
        """Return the settings that decide the catalogue."""
        given = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in _RUNNING}
        return {k: os.fspath(v) if isinstance(v, os.PathLike) else v for k, v in given.items()}

    def _shown(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in self._recorded().items()}

    def __repr__(self) -> str:
        given = (f"{name}={value}" for name, value in self._shown().items() if value is not None)
        return f"{type(self).__name__}({', '.join(given)})"

    def __getstate__(self) -> dict[str, Any]:
        # An executor belongs to the process that made it.
        return {**vars(self), "executor": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        defaults = {f.name: f.default for f in fields(self) if f.default is not MISSING}
        vars(self).update(defaults | state)
