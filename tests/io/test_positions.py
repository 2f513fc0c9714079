"""Lists of positions as archives and tools write them, against astropy's own conversions."""

import bz2
import gzip
import io
import lzma
from pathlib import Path

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import FK5, SkyCoord
from astropy.io import fits
from astropy.table import MaskedColumn, QTable, Table
from numpy.testing import assert_allclose

from astropeaks.io import read_catalog, read_positions

pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyUserWarning")

SKY = SkyCoord([187.5, 12.25], [-0.5, 41.125], unit="deg")
OLD, OTHER = SKY.fk4, SKY.transform_to(FK5(equinox="J1975"))


def rows(sky=SKY, layout="{} {}", unit=u.deg):
    return "".join(layout.format(c.ra.to_value(unit), c.dec.deg) + "\n" for c in sky)


def spaced(layout, sky=SKY, sep=" "):
    style = {"sep": sep, "pad": True, "precision": 3}
    pairs = (
        (c.ra.to_string(u.hour, **style), c.dec.to_string(alwayssign=True, **style)) for c in sky
    )
    return "".join(layout.format(*pair) + "\n" for pair in pairs)


def votable(fields, coosys="", sky=SKY):
    cells = rows(sky, "<TR><TD>{}</TD><TD>{}</TD></TR>")
    declared = "".join(f'<FIELD datatype="double" {field}/>' for field in fields)
    return (
        f'<?xml version="1.0"?>\n<VOTABLE version="1.3"><RESOURCE>{coosys}<TABLE>{declared}'
        f"<DATA><TABLEDATA>{cells}</TABLEDATA></DATA></TABLE></RESOURCE></VOTABLE>"
    )


def written(table, kind):
    text = io.StringIO()
    table.write(text, format=f"ascii.{kind}")
    return text.getvalue()


def as_fits(*tables, **cards):
    hdus = [fits.table_to_hdu(Table(table)) for table in tables]
    hdus[-1].header.update(cards)
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(content := io.BytesIO())
    return content.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content):
        (tmp_path / "list").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_positions(tmp_path / "list")

    return read


def assert_is_the_sky(positions):
    assert positions.icrs.separation(SKY).arcsec.max() < 0.05


FK4 = '<COOSYS ID="c" system="eq_FK4" equinox="B1950"/>'
IPAC = (
    "\\fixlen = T\n{}|         ra|        dec| name|\n"
    "|     double|     double| char|\n|        deg|        deg|     |\n"
)
IPAC_ROW = " {:11.6f} {:11.6f}  a b  "
MRT = """Title:\n================\nByte-by-byte Description of file: t.dat\n{0}
 Bytes Format Units  Label     Explanations\n{0}
 1- 2  I2     h      RAh       Hours
 4- 5  I2     min    RAm       Minutes
 7-12  F6.3   s      RAs       Seconds
   14  A1     ---    DE-       Sign
15-16  I2     deg    DEd       Degrees
18-19  I2     arcmin DEm       Minutes
21-26  F6.3   arcsec DEs       Seconds\n{0}
""".format("-" * 80)
LISTS = {
    "sextractor": "#   1 ALPHA_J2000  Right ascension of barycenter (J2000)  [deg]\n"
    "#   2 DELTA_J2000  Declination of barycenter (J2000)  [deg]\n" + rows(),
    "sextractor, vector, B1950": "#   1 FLUX_APER  Flux [count]\n#   4 ALPHAWIN_B1950  RA [deg]\n"
    "#   5 DELTAWIN_B1950  Dec [deg]\n" + rows(OLD, "1 2 3 {} {}"),
    "ipac": IPAC.format("") + rows(SKY, IPAC_ROW),
    "ipac, B1950": IPAC.format("\\EQUINOX = 'B1950'\n") + rows(OLD, IPAC_ROW),
    "bars": "| ra | dec |\n|---|---|\n" + rows(SKY, "| {} | {} |"),
    "B1950": "RA (B1950),Dec (B1950)\n" + rows(OLD, "{},{}"),
    "B1950, blanks": "# RA (B1950) Dec (B1950)\n" + rows(OLD),
    "B1950, bare": "RA B1950  Dec B1950\n" + rows(OLD),
    "B1950, once": "RA Dec (1950.0)\n" + rows(OLD),
    "B1950, in the name": "RAB1950;DEB1950\n" + rows(OLD, "{};{}"),
    "both": "RA1950 DE1950 _RA.icrs _DE.icrs\n" + rows(SKY, "1 2 {} {}"),
    "J1975": "RA (J1975, deg),Dec (J1975, deg)\n" + rows(OTHER, "{},{}"),
    "an epoch": "RA (ICRS; epoch 2016),Dec (ICRS; epoch 2016)\n" + rows(SKY, "{},{}"),
    "hours": "RA [h]  Dec [deg]\n" + rows(unit=u.hourangle),
    "hours, in the name": "ra_hours,dec_deg\n" + rows(SKY, "{},{}", u.hourangle),
    "hours, beneath": "ra\tdec\nh\tdeg\n" + rows(SKY, "{}\t{}", u.hourangle),
    "hours, in brackets beneath": "ra dec\n(h) (deg)\n" + rows(unit=u.hourangle),
    "radians": "ra[rad] dec[deg]\n" + rows(unit=u.rad),
    "blanks": spaced("{} {}"),
    "blanks, named": "name ra dec mag\n" + spaced("star {}  {} 12.5"),
    "blanks, numbered": spaced("7 {} {} 12.5"),
    "blanks, B1950": "# RA (B1950)  Dec (B1950)\n" + spaced("{} {}", OLD),
    "blanks, commas": "name,RA,Dec\n" + spaced("NGC 1,{},{}"),
    "colons, unnamed": spaced("star {} {}", sep=":"),
    "fields": "RAh RAm RAs DEd DEm DEs\n" + spaced("{} {}"),
    "vizier": '#Name: I/1\n\n_r\tRAJ2000\tDEJ2000\narcmin\t"h:m:s"\t"d:m:s"\n--\t--\t--\n'
    + spaced("0.1\t{}\t{}"),
    "mrt": MRT + spaced("{} {}"),
    "ecsv": written(QTable({"where": OLD}), "ecsv"),
    "ecsv, hours": written(QTable({"RA": SKY.ra.to(u.hourangle), "Dec": SKY.dec}), "ecsv"),
    "votable, FK4": votable(['name="ra" ref="c"', 'name="dec" ref="c"'], FK4, OLD),
    "votable, FK4 for all": votable(['name="ra"', 'name="dec"'], FK4, OLD),
    "votable, FK4 for others": votable(['name="RAJ2000"', 'name="DEJ2000"'], FK4),
    "votable, UCDs": votable(['name="p" ucd="pos.eq.ra;meta.main"', 'name="q" ucd="pos.eq.dec"']),
    "fits": as_fits({"RA": SKY.ra.deg, "DEC": SKY.dec.deg}, EPOCH=2016.0),
    "fits, FK4": as_fits({"RA": OLD.ra.deg, "DEC": OLD.dec.deg}, RADESYS="FK4"),
    "fits, FK5": as_fits({"RA": OTHER.ra.deg, "DEC": OTHER.dec.deg}, EQUINOX=1975, RADESYS="FK5"),
    "fits, radians": as_fits({"coord_ra": SKY.ra.to(u.rad), "coord_dec": SKY.dec.to(u.rad)}),
    "fits, text": as_fits({"RA": ["12 30 00", "00 49 00"], "DEC": ["-00 30 00", "+41 07 30"]}),
    "fits, LDAC": as_fits({"card": ["a"]}, {"ALPHA_J2000": SKY.ra.deg, "DELTA_J2000": SKY.dec.deg}),
}  # fmt: skip


@pytest.mark.parametrize("name", LISTS)
def test_each_list_gives_the_same_sky(read, name):
    assert_is_the_sky(read(LISTS[name]))


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
@pytest.mark.parametrize("name", ["fits, FK4", "votable, FK4", "ipac", "blanks"])
def test_compressed_lists(read, name, pack):
    content = LISTS[name]
    assert_is_the_sky(read(pack(content.encode() if isinstance(content, str) else content)))


@pytest.mark.parametrize("name", ["sextractor", "ipac", "ecsv", "blanks, named"])
def test_lists_saved_on_windows(read, name):
    assert_is_the_sky(read(LISTS[name].replace("\n", "\r\n").encode("utf-16")))


def test_a_frame_in_a_comment_is_used_and_said(read):
    with pytest.warns(UserWarning, match="taken to be B1950"):
        assert_is_the_sky(read("# Radio sources, B1950\nra dec\n" + rows(OLD)))
    with pytest.warns(UserWarning, match="taken to be ICRS"):
        assert_is_the_sky(read("# Precessed from B1950\nra dec\n" + rows()))


@pytest.mark.parametrize(
    "content",
    [
        "#   1 X_IMAGE  Position along x [pixel]\n#   2 Y_IMAGE  Position along y [pixel]\n3 4.5\n",
        "# XWIN_IMAGE YWIN_IMAGE\n3 4.5\n",
        as_fits({"X_IMAGE": [3.0], "Y_IMAGE": [4.5]}),
        "# my stars\n2 3.5\n",
    ],
)
def test_pixels_count_from_zero(read, content):
    assert_allclose(read(content), [[2, 3.5]])


def test_daophots_list(read):
    head = "#K IRAF = V2 version %-23s\n#\n#N XCENTER   YCENTER   MAG  \\\n"
    head += "#U pixels    pixels    #    \\\n#F %-13.3f   %-10.3f   %-9.3f \\\n#\n"
    assert_allclose(read(head + "   3.000     4.500     -1.5\n"), [[2, 3.5]])


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_catalogues_of_the_first_release(suffix):
    path = Path(__file__).parent / "samples" / f"version1.{suffix}"
    assert read_positions(path).separation(read_catalog(path)["sky_centroid"]).arcsec.max() < 1e-3


def test_a_missing_position_keeps_its_row(read):
    table = Table({"ra": MaskedColumn([1.0, 2.0], mask=[True, False]), "dec": [3.0, 4.0]})
    assert_allclose(read(written(table, "ipac")).ra.deg, [np.nan, 2])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("# ra and dec in degrees\n10 20\n", "needs columns named"),
        ("#   1 X_WORLD  a [deg]\n#   2 Y_WORLD  b [deg]\n10 20\n", "needs columns named"),
        ("# X_WORLD Y_WORLD\n10 20\n", "needs columns named"),
        ("x [deg] y [deg]\n10 20\n", "no pixel"),
        ("ra [hms] dec [dms]\n123000 -3000\n", "sexagesimal, and holds numbers"),
        (as_fits({"RA": [1.0] * u.m, "DEC": [1.0] * u.m}), "'m' of ra is not understood"),
        (as_fits({"RA": [1.0], "DEC": [1.0]}, RADESYS="GAPPT"), "'GAPPT' cannot be converted"),
        ("<VOTABLE><RESOURCE>", "not a readable VOTable"),
        (gzip.compress(rows().encode())[:-9], "truncated"),
    ],
    ids=range(9),
)
def test_what_cannot_be_known_is_refused(read, content, cause):
    with pytest.raises((ValueError, OSError), match=cause):
        read(content)
