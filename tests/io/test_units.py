import astropy.units as u
import pytest

from astropeaks.io.angles import parse_frequency, parse_size
from astropeaks.io.units import parse_unit


@pytest.mark.parametrize(
    ("text", "unit", "temperature"),
    [
        ("K_CMB", u.K, "cmb"),
        ("Kcmb", u.K, "cmb"),
        ("Kcmb^2", u.K**2, "cmb"),
        ("(K_CMB)^2", u.K**2, "cmb"),
        ("uK_CMB ", u.uK, "cmb"),
        ("µK_RJ", u.uK, "rj"),
        ("mK, thermodynamic", u.mK, "cmb"),
        ("mK,thermodynamic", u.mK, "cmb"),
        ("mK, antenna", u.mK, "rj"),
        ("K", u.K, None),
        ("(Mjy/sr)^2", (u.MJy / u.sr) ** 2, None),
        ("MJY/SR", u.MJy / u.sr, None),
        ("mJy/sr", u.mJy / u.sr, None),
        ("MJY/BEAM", u.mJy / u.beam, None),
        ("JY/BEAM", u.Jy / u.beam, None),
        ("JY/BEAM.KM/S", u.Jy / u.beam * u.km / u.s, None),
        ("ELECTRONS/S", u.electron / u.s, None),
        ("DN/S", u.DN / u.s, None),
        ("degrees", u.deg, None),
        ("erg/s/cm2", u.erg / u.s / u.cm**2, None),
        ("furlongs per fortnight", None, None),
        ("1E-3 Jy", u.mJy, None),
        ("1e-17 erg/s/cm2/A", u.Unit("1e-17 erg / (s cm2 Angstrom)"), None),
        ("10**(-20)*erg/s/cm**2/Angstrom", u.Unit("1e-20 erg / (s cm2 Angstrom)"), None),
        ("Jy/beam m/s", u.Jy / u.beam * u.m / u.s, None),
        ("JY/BEAM.M/S", u.Jy / u.beam * u.m / u.s, None),
        ("Jy/beam.Hz", u.Jy / u.beam * u.Hz, None),
        ("Jy/beam km s-1", u.Jy / u.beam * u.km / u.s, None),
        ("K km/s", u.K * u.km / u.s, None),
        ("MJy2 / sr2", (u.MJy / u.sr) ** 2, None),
        ("e-", u.electron, None),
        ("e- s-1", u.electron / u.s, None),
        ("counts per second", u.ct / u.s, None),
        ("deg K", u.K, None),
        ("MK_CMB", u.mK, "cmb"),
        ("MK", None, None),
        ("a.u.", None, None),
        ("AU", None, None),
        ("C/S", None, None),
        ("mag(AB)", None, None),
        ("", None, None),
        (None, None, None),
    ],
)
def test_units(text, unit, temperature):
    assert parse_unit(text) == (unit, temperature)


@pytest.mark.parametrize("text", ["7.2arcmin", "7.2 arcmin", "7.2'", "7.2′", "0.12deg", '432"'])
def test_angles(text):
    assert parse_size(text).to_value(u.arcmin) == pytest.approx(7.2)


@pytest.mark.parametrize("text", ["2.5", " 2.5 px", "25e-1"])
def test_pixels(text):
    assert parse_size(text) == 2.5


@pytest.mark.parametrize("text", ["-3", "0", "nan", "inf", "1e999", "3 m", "3,5", "", "deg"])
def test_bad_sizes(text):
    with pytest.raises(ValueError, match="not a positive size"):
        parse_size(text)


@pytest.mark.parametrize("text", ["143", "143GHz", "143000 mhz"])
def test_frequencies(text):
    assert parse_frequency(text) == 143 * u.GHz


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("JY/B", u.Jy / u.beam),
        ("mJy/b", u.mJy / u.beam),
        ("JY/B*M/S", u.Jy / u.beam * u.m / u.s),
        ("nJy2", u.nJy**2),
        ("nW/m2/sr", u.nW / u.m**2 / u.sr),
        ("nanomaggies", u.Unit("nanomaggy")),
        ("ct/ks/arcmin2", u.ct / u.ks / u.arcmin**2),
        ("ph/cm2/s/keV", u.ph / u.cm**2 / u.s / u.keV),
        ("solMass/pc2", u.solMass / u.pc**2),
        ("Rayleigh", u.R),
        ("Gauss", u.G),
        ("%", u.percent),
    ],
)
def test_units_of_other_fields(text, unit):
    assert parse_unit(text)[0] == unit


@pytest.mark.parametrize("text", ["TB", "Tb", "TA", "PH/S", "K/B", "EV", "MB", "PC", "dam", "Pa"])
def test_letters_that_only_look_like_a_unit(text):
    assert parse_unit(text) == (None, None)
