import gzip

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import QTable, Table
from numpy.testing import assert_allclose, assert_array_equal

from astropeaks.io import read_beam, read_positions, read_spectrum, text, write_catalog

ROWS = [("0", "1.0"), ("1", "0.75"), ("2", "0.5"), ("3", "0.125")]
WINDOW = [1, 0.75, 0.5, 0.125]


def spell(names, separator=" ", head="", end="\n", point=".", encoding="utf-8", cell="{}"):
    rows = [names, *ROWS] if names else ROWS
    lines = [separator.join(cell.format(c.replace(".", point)) for c in row) for row in rows]
    return (head + end.join(lines) + end).encode(encoding)


STYLES = [
    {},
    {"separator": ","},
    {"separator": ", "},
    {"separator": ";"},
    {"separator": "\t"},
    {"separator": "   \t"},
    {"separator": " | "},
    {"separator": ";", "point": ","},
    {"separator": "\t", "point": ","},
    {"point": ","},
    {"separator": ",", "cell": '"{}"'},
    {"separator": ",", "end": ",\r\n"},
    {"end": "\r\n", "encoding": "utf-8-sig"},
    {"end": "\r"},
    {"end": "\n\n"},
    {"end": "  # a remark, with 1 number\n"},
    {"end": "# a remark\n"},
    {"encoding": "utf-16"},
    {"encoding": "utf-16-le"},
    {"head": "# Mesuré à 143 GHz; version 2, final\n", "encoding": "cp1252"},
    {"head": "% MATLAB\n; IDL\n! Fortran\n"},
    {"head": "Results for 143 GHz\n\n", "separator": ","},
    {"head": "Run 12 of 2018\n"},
]


@pytest.fixture
def save(tmp_path):
    def save(content):
        (tmp_path / "a.txt").write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / "a.txt"

    return save


@pytest.mark.parametrize("style", STYLES, ids=str)
@pytest.mark.parametrize("named", [False, True])
def test_every_style_reads_as_the_clean_file(save, style, named):
    assert_array_equal(read_beam(save(spell(named and ("ell", "B_l"), **style))), WINDOW)
    positions = read_positions(save(spell(named and ("X", "Y"), **style)))
    assert_array_equal(positions, np.array(ROWS, float))
    spectrum = read_spectrum(save(spell(named and ("l", "C_l"), **style)))
    assert_array_equal(spectrum, [[1, 2, 3], WINDOW[1:]])


@pytest.mark.parametrize(
    "content",
    [
        "1\n0.75\n5.0D-01\n.125\n",
        "B_l\n1\n0.75\n0.5\n0.125\n",
        "B_l,l\n1,0\n0.75,1\n0.5,2\n0.125,3\n",
        "0.000 1\n1.000 0.75\n2.000 0.5\n3.000 0.125\n",
        "3 0.125\n0 1\n2 0.5\n",
    ],
)
def test_beam_layouts(save, content):
    assert_array_equal(read_beam(save(content)), WINDOW)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("0 1\n1 oops\n2 0.5\n", "line 2: 'oops' is not a finite number"),
        ("0 oops\n1 1\n2 0.5\n3 0.1\n", "line 1: 'oops' is not a finite number"),
        ("0 1\n1 nan\n2 0.5\n", "line 2: 'nan'"),
        ("0 1\n1\n2 0.5\n", "line 2: 1 columns"),
        ("# nothing\n", "no rows"),
        ("0 1\n1 2\n2 3\n3 40\n", "not a beam window"),
        ("0 1\n1 1\n1 0.5\n", "each value once"),
        ("0 1\n1 1\n1e12 0.5\n", "past the limit"),
        ("0 1\n500 0.8\n1.000 0.4\n", "line 3: '1.000' is ambiguous"),
        ('0,1\n500,0.8\n"1,000",0.4\n', "line 3: '1,000' is ambiguous"),
        ("0;1\n500;0,8\n1 000;0,4\n", "line 3: .*no thousands separators"),
        (b"\x89PNG\0\0", "not a text file"),
    ],
)
def test_bad_beams(save, content, cause):
    with pytest.raises(ValueError, match=f"a.txt.*{cause}"):
        read_beam(save(content))


def test_size_limit(save, monkeypatch):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 10)
    with pytest.raises(ValueError, match="larger than the limit"):
        read_beam(save(spell(None)))


def test_beam_from_healpy(tmp_path):
    healpy = pytest.importorskip("healpy")
    window = healpy.gauss_beam(0.01, 500)
    healpy.write_cl(tmp_path / "a.fits", window)
    assert_allclose(read_beam(tmp_path / "a.fits"), window)


def test_a_squared_window_gives_its_root(tmp_path, save):
    squared = np.square([WINDOW])
    tables = [
        fits.BinTableHDU(
            Table({f"{name}_2_TT": scale * squared, f"{name}_2_EE": squared}), name=name
        )
        for name, scale in (("TT", 1), ("EE", 0.1))
    ]
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(tmp_path / "Wl.fits")
    assert_allclose(read_beam(tmp_path / "Wl.fits"), WINDOW)
    rows = "".join(f"{ell} {value}\n" for ell, value in enumerate(squared[0]))
    assert_allclose(read_beam(save(gzip.compress(f"# l B_l^2\n{rows}".encode()))), WINDOW)
    with pytest.warns(UserWarning, match="square of B_l"):
        assert_allclose(read_beam(save(f"l W_l\n{rows}")), WINDOW)


def test_channels_of_an_instrument_model(tmp_path):
    tables = [
        fits.BinTableHDU(Table({"BL": np.power(WINDOW, power)}), name=name)
        for power, name in enumerate(["BANDPASS_030", "BEAMWF_030X030", "BEAMWF_044X044"])
    ]
    path = tmp_path / "a.fits"
    fits.HDUList([fits.PrimaryHDU(), *tables]).writeto(path)
    assert_array_equal(read_beam(path, frequency=28.4), WINDOW)
    assert_array_equal(read_beam(path, frequency=44), np.square(WINDOW))
    with pytest.raises(ValueError, match="30, 44 GHz; give the frequency"):
        read_beam(path)
    with pytest.raises(ValueError, match="none for 143 GHz"):
        read_beam(path, frequency=143)


@pytest.mark.parametrize(
    ("name", "ghz", "fwhm"),
    [("Bl_T_R3.01_fullsky_143x143.fits", 143, 7.30), ("LFI_RIMO_R3.31.fits", 70, 13.22)],
)
def test_planck_beams_have_their_published_width(real_data, name, ghz, fwhm):
    window = read_beam(real_data / "sky" / name, frequency=ghz)
    half = np.argmax(window < 0.5)
    assert np.degrees(4 * np.log(2) / half) * 60 == pytest.approx(fwhm, rel=0.03)


@pytest.mark.parametrize("name", ["D_l", "Dl", "D_l=l(l+1)C_l/2pi [uK^2]", "l(l+1)Cl/2pi", "D(l)"])
def test_band_powers_are_converted(save, name):
    _, power = read_spectrum(save(f"# l {name}\n2 6\n3 12\n"))
    assert_allclose(power, 2 * np.pi)


def test_spectra_that_could_be_read_two_ways(save):
    with pytest.raises(ValueError, match="C_l or D_l"):
        read_spectrum(save("# L TT TE\n2 6 1\n3 12 1\n"))
    with pytest.raises(ValueError, match="thousands"):
        read_spectrum(save("l C_l\n2 6\n1.500 12\n"))
    assert_array_equal(read_spectrum(save("q P\n1 6\n1.500 12\n"))[0], [1, 1.5])


@pytest.mark.parametrize(
    "content", ["l,C_l\n2,\n3,\n4,\n", "1 1\n2 -1\n", "1 1\n", "1 0\n2 0\n", "1 1\n1 2\n"]
)
def test_bad_spectra(save, content):
    with pytest.raises(ValueError, match="a spectrum"):
        read_spectrum(save(content))


@pytest.mark.parametrize(
    "content",
    [
        "name,RA (deg),Dec (deg)\n3C 1,187.5,-0.5\n",
        "# RA(J2000) DEC(J2000)\n187.5 −0.5\n",
        "dec;ra\ndeg;deg\n-0,5;187,5\n",
        "12:30:00 -00:30:00\n",
        "ra\tdec\n12 30 00\t-00 30 00\n",
        "ra dec\n12h30m00s -0d30m00s\n",
        "GLON,GLAT\n291.49645,61.89483\n",
    ],
)
def test_sky_positions(save, content):
    (position,) = read_positions(save(content))
    assert position.separation(SkyCoord(187.5, -0.5, unit="deg")).arcsec < 1


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("1 2 3\n", "needs columns named"),
        ("# lon lat\n1 2\n", "needs columns named"),
        ("east north\n1 2\n", "needs columns named"),
        ("name,ra,dec\nA,n/a,1\nB,2,3\n", "line 2: 'n/a'"),
        ("name,ra,dec\nA,1,1\nTotal,1,1\n", "line 3: a row of totals"),
        ("ra dec\n1 95\n", "beyond the pole"),
        ("ra dec\n01:00:00 1\n15.0 1\n", "line 3"),
    ],
)
def test_bad_positions(save, content, cause):
    with pytest.raises(ValueError, match=cause):
        read_positions(save(content))


@pytest.mark.parametrize("suffix", ["ecsv", "fits", "vot", "csv"])
def test_a_catalogue_is_a_list_of_positions(tmp_path, suffix):
    path = tmp_path / f"a.{suffix}"
    write_catalog(QTable({"id": [1], "x_centroid": [2.5], "y_centroid": [3.5]}), path)
    assert_array_equal(read_positions(path), [[2.5, 3.5]])
