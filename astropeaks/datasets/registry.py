"""Which observations there are, whose they are, and where a copy of each file is pinned."""

import csv
from dataclasses import dataclass
from importlib.resources import files

SERVER = "https://raw.githubusercontent.com"

CREDITS = {
    **dict.fromkeys(("m2-g", "m2-r", "m2-i"), "Sloan Digital Sky Survey"),
    "m67": "Palomar Observatory Sky Survey (POSS-I), digitised at STScI",
    "spitzer": "NASA/JPL-Caltech, Spitzer Space Telescope",
    "hat-p-32": "MicroObservatory, Harvard-Smithsonian Center for Astrophysics",
    **dict.fromkeys(("wmap-k", "wmap-q", "wmap-w"), "NASA/WMAP Science Team"),
}


@dataclass(frozen=True)
class Origin:
    """One file of an observation."""

    name: str  # of the observation
    file: str  # its place under ASTROPEAKS_DATA
    repository: str
    commit: str
    path: str  # its place in the repository
    sha256: str

    @property
    def url(self) -> str:
        """The address of the pinned copy."""
        return f"{SERVER}/{self.repository}/{self.commit}/{self.path}"


def origins_of(name: str) -> list[Origin]:
    """Return the files of an observation, in the order in which they were taken."""
    if not isinstance(name, str):
        raise TypeError(f"name must be a text such as 'm2-r', not {type(name).__name__}")
    if name not in CREDITS:
        raise ValueError(f"there is no data set {name!r}; the names are {', '.join(CREDITS)}")
    lines = (files(__package__) / "origins.csv").read_text(encoding="utf-8").splitlines()
    return [Origin(**row) for row in csv.DictReader(lines) if row["name"] == name]
