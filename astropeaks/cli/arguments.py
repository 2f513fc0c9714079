"""The arguments of the command. Only the standard library is needed to show the help."""

import argparse
import math
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NoReturn

from astropeaks._version import __version__
from astropeaks.cli import messages

CRITERIA = ("snr", "n_spurious", "fdr", "spurious_density")
IMAGE_OPTIONS = (
    "psf", "oversampling", "error", "error_kind", "no_shape_cuts", "gain", "no_rivals", "psf_file",
    "residual",
)  # fmt: skip
MAP_OPTIONS = (
    "column", "beam", "frame", "variance", "hits", "galactic_cut", "no_pixel_window", "limit_map",
    "source_mask",
)  # fmt: skip
ALL_CHIPS = "all"

_FIND_EXAMPLES = """examples:
  astropeaks find image.fits
  astropeaks find image.fits --fwhm 1.8 --n-spurious 1 -o catalogue.fits --plot overview.png
  astropeaks find map.fits --fwhm 1deg --frequency 22.8GHz --galactic-cut 10deg
  astropeaks find night/*.fits --fdr 0.05 -o 'catalogues/{name}.vot'
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        messages.error(f"{message} (see '{self.prog} --help')")
        self.exit(2)


def parse(argv: Sequence[str] | None) -> argparse.Namespace:
    """Read the arguments, or exit with the help or with one line on what is wrong."""
    parser = _make_parser()
    options = parser.parse_args(argv)
    if options.command == "find":
        if options.fwhm is not None and options.beam:
            parser.error("argument --beam: not allowed with argument --fwhm")
        if options.oversampling and not isinstance(options.psf, Path):
            parser.error("argument --oversampling: describes --psf, which is not given as a file")
        if options.error_kind and not options.error:
            parser.error("argument --error-kind: describes --error, which is not given")
        if options.polarization_convention and not options.polarization:
            parser.error(
                "argument --polarization-convention: describes --polarization, which is not given"
            )
        options.polarization = options.polarization_convention or options.polarization
        for name in ("plot", "psf_file", "residual"):
            if options.hdu == ALL_CHIPS and getattr(options, name):
                message = "shows one chip, so not allowed with --hdu all"
                parser.error(f"argument {flag(name)}: {message}")
    return options


def flag(name: str) -> str:
    """An option as it is typed."""
    return "--" + name.replace("_", "-")


def _make_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="astropeaks",
        description="Find point sources in images and all-sky maps, with a known number of "
        "false detections.",
    )
    parser.add_argument("--version", action="version", version=f"astropeaks {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="{find,demo}")
    find = commands.add_parser(
        "find",
        help="make a catalogue from FITS images or HEALPix maps",
        description="Make a catalogue of the point sources in each FITS image or HEALPix map.",
        usage="%(prog)s FILE [FILE ...] [options]",
        epilog=_FIND_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    for add_group in (_add_input, _add_criteria, _add_output, _add_images, _add_maps, _add_running):
        add_group(find)
    _add_demo(commands.add_parser("demo", help="search simulated data; needs no file"))
    return parser


# fmt: off
def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", type=_path, metavar="FILE", help="an image or a HEALPix map")
    add("--fwhm", type=_size, metavar="SIZE",
        help="of a point source, in pixels (3) or as an angle (7.3arcmin); by default from the "
             "header, or measured from the stars")
    add("--hdu", type=_hdu, help="the extension to read: 1, SCI or SCI,2; or all, for every chip")
    add("--mask", type=_path, metavar="FILE",
        help="for an image, an image that is not 0 where pixels are excluded; for a map, a "
             "HEALPix map that is 1 where the sky is kept")
    add("--spectrum", type=_path, metavar="FILE",
        help="the background's power spectrum, as text; by default it is measured")
    add("--frequency", type=_frequency, metavar="NU", help="such as 143GHz, for fluxes in Jy")
    add("--unit", type=_unit, help="such as K_CMB, mK_RJ or MJy/sr; by default the header's")
    add("--positions", type=_path, metavar="FILE",
        help="measure at these positions instead of searching: ra and dec, l and b, or an "
             "image's x and y")
    add("--polarization", action="store_true",
        help="measure Q and U at each source, in a map or a cube that has them")
    add("--polarization-convention", type=str.lower, choices=["iau", "cosmo"],
        help="which sign U has in the file; by default its POLCCONV")
    add("--sign", type=int, choices=[1, -1, 0], default=1,
        help="seek peaks (1, the default), holes (-1) or both (0)")
    add("--data-only", action="store_true",
        help="ignore the errors, weights, hits and quality flags that the file holds")


def _add_criteria(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("criterion (one at most; the default is --snr 5)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--snr", type=_positive, metavar="S", help="the least signal-to-noise ratio")
    add("--n-spurious", type=_positive, metavar="N",
        help="the number of false detections to expect in each file")
    add("--fdr", type=_share, metavar="Q", help="the share of the rows that may be false")
    add("--spurious-density", type=_positive, metavar="D",
        help="false detections per pixel of an image, or per square degree of a map")


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output ({name} in a path stands for the input's name)")
    add = group.add_argument
    add("-o", "--output", metavar="PATH",
        help="the catalogue (.ecsv, .fits, .vot, .csv or .reg), or a folder for it; by default "
             "{name}_sources.ecsv in the current folder")
    add("--plot", metavar="PATH", help="an overview picture (.png, .pdf, .svg or .jpg)")
    add("--overwrite", action="store_true", help="replace existing outputs; never an input")


def _add_images(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("images").add_argument
    add("--psf", type=_psf, metavar="FILE",
        help="an image of a point source, centred, or the word gaussian; by default the PSF is "
             "learned from the stars")
    add("--oversampling", type=_count, metavar="N", help="pixels of --psf to one of the image")
    add("--error", type=_path, metavar="FILE", help="an image of each pixel's noise")
    add("--error-kind", type=str.lower, choices=["rms", "variance", "ivar", "weight"],
        help="what --error holds; by default its header, its name or its values tell")
    add("--no-shape-cuts", action="store_true", default=None,
        help="keep the sources that DAOFIND's sharpness and roundness ranges would drop")
    add("--gain", type=_positive, metavar="G",
        help="electrons per unit of the image; by default the header's, or measured")
    add("--no-rivals", action="store_true", default=None,
        help="keep the peaks that seem to be cosmic rays, trails, spikes or parts of others")
    add("--psf-file", metavar="PATH", help="write the PSF, as --psf reads it")
    add("--residual", metavar="PATH", help="write the image without its sky and its sources")


def _add_maps(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("HEALPix maps")
    add, noise = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--column", type=_column, help="a name, or a number from 0; by default the intensity")
    add("--beam", type=_path, metavar="FILE", help="a beam window B_l, in place of --fwhm")
    add("--frame", type=str.lower, choices=["galactic", "equatorial", "ecliptic"],
        help="by default the header's, or else galactic")
    noise("--variance", type=_path, metavar="FILE", help="a map of each pixel's noise variance")
    noise("--hits", type=_path, metavar="FILE", help="a map of each pixel's number of observations")
    add("--galactic-cut", type=_latitude, metavar="ANGLE",
        help="leave out the sky within this angle of the Galactic plane")
    add("--no-pixel-window", action="store_true", default=None,
        help="for a map that was made without one")
    add("--limit-map", metavar="PATH", help="write a HEALPix map of the detection limit")
    add("--source-mask", metavar="PATH", help="write a HEALPix mask: 0 at the sources, else 1")


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    spread = group.add_mutually_exclusive_group().add_argument
    spread("--workers", type=_count, metavar="N", help="threads; by default one for each core")
    spread("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, such as tcp://host:8786")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction,
                       help="show a progress bar; by default on a terminal")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.description = "Search a simulated image beside DAOStarFinder, then a Planck-like sky."
    add = parser.add_argument
    add("--seed", type=_seed, default=1, metavar="N", help="of the simulations (default: 1)")
    picture = parser.add_mutually_exclusive_group().add_argument
    picture("--plot", metavar="PATH", help="the overview picture (default: astropeaks-demo.png)")
    picture("--no-plot", action="store_true", help="save no picture")
    add("--overwrite", action="store_true", help="replace an existing picture")
# fmt: on


def _number(kind: type, wanted: str, accepts: Callable[[Any], bool]) -> Callable[[str], Any]:
    def convert(text: str) -> Any:
        try:
            if accepts(kind(text)):
                return kind(text)
        except ValueError:
            pass
        raise argparse.ArgumentTypeError(f"{text!r} is not {wanted}")

    return convert


_positive = _number(float, "a positive, finite number", lambda value: 0 < value < math.inf)
_share = _number(float, "a number between 0 and 1", lambda value: 0 < value < 1)
_count = _number(int, "a whole number from 1", lambda value: value >= 1)
_seed = _number(int, "a whole number from 0", lambda value: value >= 0)


def _path(text: str) -> Path:
    return Path(text).expanduser()


def _psf(text: str) -> Path | str:
    return text if text == "gaussian" and not Path(text).is_file() else _path(text)


def _column(text: str) -> int | str:
    return int(text) if text.isdecimal() else text


def _hdu(text: str) -> int | str | tuple[str, int]:
    if text.lower() == ALL_CHIPS:
        return ALL_CHIPS
    name, _, version = text.rpartition(",")
    return (name, int(version)) if name and version.strip().isdecimal() else _column(text)


def _size(text: str) -> Any:
    from astropeaks.io.angles import parse_size

    return _parsed(parse_size, text)


def _frequency(text: str) -> Any:
    from astropeaks.io.angles import parse_frequency

    return _parsed(parse_frequency, text)


def _latitude(text: str) -> Any:
    from astropeaks.io.angles import parse_latitude

    return _parsed(parse_latitude, text)


def _unit(text: str) -> Any:
    from astropeaks.io.units import parse_unit

    unit, temperature = parse_unit(text)
    if unit is None:
        raise argparse.ArgumentTypeError(f"{text!r} is not a unit, such as K_CMB or MJy/sr")
    return unit, temperature


def _parsed(parse: Callable[[str], Any], text: str) -> Any:
    try:
        return parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None
