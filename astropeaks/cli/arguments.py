"""The arguments of the command. Only the standard library is needed to show the help."""

import argparse
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NoReturn

from astropeaks._version import __version__
from astropeaks.cli import messages, values
from astropeaks.cli.values import ALL_CHIPS

CRITERIA = ("snr", "n_spurious", "fdr", "spurious_density")
IMAGE_OPTIONS = (
    "psf", "oversampling", "error", "error_kind", "no_shape_cuts", "gain", "no_rivals", "psf_file",
    "saturation", "aperture_radii",
)  # fmt: skip
MAP_OPTIONS = (
    "column", "beam", "frame", "variance", "hits", "galactic_cut", "no_pixel_window",
    "source_mask", "source_weights",
)  # fmt: skip
# With --combine these may have a value for each file, and the next have no meaning.
PER_BAND = ("fwhm", "frequency")
_NOT_COMBINED = (
    "psf_file", "polarization", "saturation", "aperture_radii",
    "spectrum", "psf", "error", "beam", "variance", "hits", "gain", "no_rivals", "no_shape_cuts",
)  # fmt: skip
# These describe which sources a search finds.
SELECTION = ("limit_map", "completeness_map", "counts", "deboost")
_DESCRIBED = {"at_flux": "completeness_map", "count_edges": "counts", "taper": "source_weights"}

_FIND_EXAMPLES = """examples:
  astropeaks find image.fits
  astropeaks find image.fits --fwhm 1.8 --n-spurious 1 -o catalogue.fits --plot overview.png
  astropeaks find map.fits --fwhm 1deg --frequency 22.8GHz --galactic-cut 10deg
  astropeaks find 100.fits 143.fits 353.fits --combine --sed sz --profile gnfw:2arcmin,6arcmin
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
        for fault in (
            *_conflicts(options),
            *_profile_conflicts(options),
            *_band_conflicts(options),
        ):
            parser.error(f"argument {fault}")
        options.polarization = options.polarization_convention or options.polarization
        for name in () if options.combine else PER_BAND:
            setattr(options, name, (getattr(options, name) or [None])[0])
    return options


def _conflicts(options: argparse.Namespace) -> Iterator[str]:
    if options.fwhm is not None and options.beam:
        yield "--beam: not allowed with argument --fwhm"
    if options.oversampling and not isinstance(options.psf, Path):
        yield "--oversampling: describes --psf, which is not given as a file"
    if options.error_kind and not options.error:
        yield "--error-kind: describes --error, which is not given"
    if options.polarization_convention and not options.polarization:
        yield "--polarization-convention: describes --polarization, which is not given"
    for name, product in _DESCRIBED.items():
        if getattr(options, name) is not None and not getattr(options, product):
            yield f"{flag(name)}: describes {flag(product)}, which is not given"
    if options.completeness_map and options.at_flux is None:
        yield "--completeness-map: needs --at-flux, the flux of the sources that it is for"
    for name in ("completeness_map", "counts", "deboost") if options.positions else ():
        if getattr(options, name):
            yield f"{flag(name)}: describes a search, so not allowed with --positions"
    if options.hold and not options.positions:
        yield "--hold: describes --positions, which is not given"
    for name in ("plot", "psf_file", "residual", "limit_map") if options.hold else ():
        if getattr(options, name):
            yield f"{flag(name)}: describes a search, so not allowed with --hold"
    for name in ("plot", "psf_file", "residual", "combine", *SELECTION):
        if options.hdu == ALL_CHIPS and getattr(options, name):
            yield f"{flag(name)}: takes one chip, so not allowed with --hdu all"


def _profile_conflicts(options: argparse.Namespace) -> Iterator[str]:
    if (count := len(options.profile or ())) < 2:
        return
    for name in ("plot", "psf_file", "residual", "positions", *SELECTION):
        if getattr(options, name):
            yield f"{flag(name)}: takes one size in --profile, not {count}"
    if options.hdu == ALL_CHIPS:
        yield f"--hdu: all takes one size in --profile, not {count}"


def _band_conflicts(options: argparse.Namespace) -> Iterator[str]:
    for name in PER_BAND:
        count = len(getattr(options, name) or [None])
        if count > 1 and not options.combine:
            yield f"{flag(name)}: takes one value, or with --combine one for each file"
        elif count not in (1, len(options.files)):
            yield f"{flag(name)}: has {count} values, for {len(options.files)} files"
    if options.sed and not options.combine:
        yield "--sed: describes --combine, which is not given"
    if options.combine and options.sign != 1:
        yield "--sign: not allowed with --combine; negative fluxes in --sed seek holes"
    for name in _NOT_COMBINED if options.combine else ():
        if getattr(options, name):
            yield f"{flag(name)}: not allowed with --combine"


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
    groups = (
        _add_input,
        _add_criteria,
        _add_output,
        _add_selection,
        _add_images,
        _add_maps,
        _add_bands,
    )
    for add_group in (*groups, _add_running):
        add_group(find)
    _add_demo(commands.add_parser("demo", help="search simulated data; needs no file"))
    return parser


# fmt: off
def _add_input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("input").add_argument
    add("files", nargs="+", type=values.path, metavar="FILE", help="an image or a HEALPix map")
    add("--fwhm", type=values.each(values.size), metavar="SIZE",
        help="of a point source, in pixels (3) or as an angle (7.3arcmin); by default from the "
             "header, or measured from the stars")
    add("--hdu", type=values.hdu,
        help="the extension to read: 1, SCI or SCI,2; or all, for every chip")
    add("--mask", type=values.path, metavar="FILE",
        help="for an image, an image that is not 0 where pixels are excluded; for a map, a "
             "HEALPix map that is 1 where the sky is kept")
    add("--spectrum", type=values.path, metavar="FILE",
        help="the background's power spectrum, as text; by default it is measured")
    add("--frequency", type=values.each(values.frequency), metavar="NU",
        help="such as 143GHz, for fluxes in Jy")
    add("--unit", type=values.unit, help="such as K_CMB, mK_RJ or MJy/sr; by default the header's")
    add("--positions", type=values.path, metavar="FILE",
        help="measure at these positions instead of searching: ra and dec, l and b, or an "
             "image's x and y")
    add("--hold", action="store_true",
        help="measure at exactly those positions, and not at an image's nearest peaks: one row "
             "each, for colours and light curves")
    add("--polarization", action="store_true",
        help="measure Q and U at each source, in a map or a cube that has them")
    add("--polarization-convention", type=str.lower, choices=["iau", "cosmo"],
        help="which sign U has in the file; by default its POLCCONV")
    add("--sign", type=int, choices=[1, -1, 0], default=1,
        help="seek peaks (1, the default), holes (-1) or both (0)")
    add("--profile", type=values.profiles, metavar="KIND:SIZES",
        help="seek extended sources of these sizes: beta:4arcmin,12arcmin (core radii) or "
             "gnfw:5arcmin (r500)")
    add("--data-only", action="store_true",
        help="ignore the errors, weights, hits and quality flags that the file holds")


def _add_criteria(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("criterion (one at most; the default is --snr 5)")
    add = group.add_mutually_exclusive_group().add_argument
    add("--snr", type=values.positive, metavar="S", help="the least signal-to-noise ratio")
    add("--n-spurious", type=values.positive, metavar="N",
        help="the number of false detections to expect in each file")
    add("--fdr", type=values.share, metavar="Q", help="the share of the rows that may be false")
    add("--spurious-density", type=values.positive, metavar="D",
        help="false detections per pixel of an image, or per square degree of a map")


def _add_output(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("output ({name} in a path stands for the input's name)")
    add = group.add_argument
    add("-o", "--output", metavar="PATH",
        help="the catalogue (.ecsv, .fits, .vot, .csv or .reg), or a folder for it; by default "
             "{name}_sources.ecsv in the current folder")
    add("--plot", metavar="PATH", help="an overview picture (.png, .pdf, .svg or .jpg)")
    add("--residual", metavar="PATH",
        help="write the map without its sources, or the image without its sky and its sources")
    add("--overwrite", action="store_true", help="replace existing outputs; never an input")


def _add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("selection function").add_argument
    add("--limit-map", metavar="PATH", help="write a map of the detection limit")
    add("--completeness-map", metavar="PATH", help="write a map of the chance to find a source")
    add("--at-flux", type=values.flux, metavar="FLUX", help="of that source: 0.5Jy, or as psf_flux")
    add("--deboost", action="store_true", help="add fluxes corrected for Eddington's bias")
    add("--counts", metavar="PATH", help="write the corrected number counts, as a table")
    add("--count-edges", type=values.flux_edges, metavar="FLUXES",
        help="of its bins, such as 0.3,1,3; by default five bins span a factor of ten")


def _add_images(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("images").add_argument
    add("--psf", type=values.psf, metavar="FILE",
        help="an image of a point source, centred, or the word gaussian; by default the PSF is "
             "learned from the stars")
    add("--oversampling", type=values.count, metavar="N",
        help="pixels of --psf to one of the image")
    add("--error", type=values.path, metavar="FILE", help="an image of each pixel's noise")
    add("--error-kind", type=str.lower, choices=["rms", "variance", "ivar", "weight"],
        help="what --error holds; by default its header, its name or its values tell")
    add("--no-shape-cuts", action="store_true", default=None,
        help="keep the sources that DAOFIND's sharpness and roundness ranges would drop")
    add("--gain", type=values.positive, metavar="G",
        help="electrons per unit of the image; by default the header's, or measured")
    add("--saturation", type=values.level, metavar="LEVEL",
        help="the pixel value at which the detector saturates, or inf; by default the header's, "
             "or that of flat-topped stars")
    add("--aperture-radii", type=values.positive, nargs="+", metavar="R",
        help="add the fluxes within these radii, in pixels")
    add("--no-rivals", action="store_true", default=None,
        help="keep the peaks that seem to be cosmic rays, trails, spikes or parts of others")
    add("--psf-file", metavar="PATH", help="write the PSF, as --psf reads it")


def _add_maps(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("HEALPix maps")
    add, noise = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--column", type=values.column, help="a name, or a number from 0; by default the intensity")
    add("--beam", type=values.path, metavar="FILE", help="a beam window B_l, in place of --fwhm")
    add("--frame", type=str.lower, choices=["galactic", "equatorial", "ecliptic"],
        help="by default the header's, or else galactic")
    noise("--variance", type=values.path, metavar="FILE",
        help="a map of each pixel's noise variance")
    noise("--hits", type=values.path, metavar="FILE",
        help="a map of each pixel's number of observations")
    add("--galactic-cut", type=values.latitude, metavar="ANGLE",
        help="leave out the sky within this angle of the Galactic plane")
    add("--no-pixel-window", action="store_true", default=None,
        help="for a map that was made without one")
    add("--source-mask", metavar="PATH", help="write a HEALPix mask: 0 at the sources, else 1")
    add("--source-weights", metavar="PATH", help="write that mask with tapered edges")
    add("--taper", type=values.angle, metavar="ANGLE", help="their width (default: 30arcmin)")


def _add_bands(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("several bands").add_argument
    add("--combine", action="store_true",
        help="search the files together, as bands of one sky; --fwhm and --frequency may then "
             "list a value for each, with commas between")
    add("--sed", type=values.sed, action="append",
        help="the sources' spectrum: an index (default: 0), sz, or a flux for each band, such as "
             "1,0.8,0.5; repeat it to give each source its best")


def _add_running(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("running")
    spread = group.add_mutually_exclusive_group().add_argument
    spread("--workers", type=values.count, metavar="N",
        help="threads; by default one for each core")
    spread("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, such as tcp://host:8786")
    group.add_argument("--progress", action=argparse.BooleanOptionalAction,
                       help="show a progress bar; by default on a terminal")
    group.add_argument("-q", "--quiet", action="store_true", help="print only warnings and errors")


def _add_demo(parser: argparse.ArgumentParser) -> None:
    parser.description = "Search a simulated image beside DAOStarFinder, then a Planck-like sky."
    add = parser.add_argument
    add("--seed", type=values.seed, default=1, metavar="N", help="of the simulations (default: 1)")
    picture = parser.add_mutually_exclusive_group().add_argument
    picture("--plot", metavar="PATH", help="the overview picture (default: astropeaks-demo.png)")
    picture("--no-plot", action="store_true", help="save no picture")
    add("--overwrite", action="store_true", help="replace an existing picture")
# fmt: on
