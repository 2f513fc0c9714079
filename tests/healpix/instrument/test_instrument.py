import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

from astropeaks import HealpixFinder
from astropeaks.detection.flux import flux_scale
from astropeaks.healpix.geometry.pixels import pixel_window
from astropeaks.healpix.instrument.beams import Beam, make_beam
from astropeaks.healpix.instrument.identify import identify
from astropeaks.healpix.instrument.planck import CHANNELS, channel_beam
from astropeaks.healpix.maps.sky import as_sky

hp = pytest.importorskip("healpy")
ARCMIN = np.radians(1 / 60)


def test_the_pixel_window_is_the_loss_of_power_on_averaging_over_pixels():
    rng, lmax = np.random.default_rng(0), 64
    alm = rng.normal(size=(hp.Alm.getsize(lmax), 2)) @ [1, 1j]
    for ell in (16, 32, 48, 64):
        fine = hp.alm2map(hp.almxfl(alm, np.arange(lmax + 1) == ell), 256)
        kept = hp.ud_grade(fine, 16).std() / fine.std()
        # One multipole has 2l + 1 modes, whose directions sample the pixels' shapes to 2%.
        assert pixel_window(16, np.array(ell + 0.5)) == pytest.approx(kept, abs=0.02)


@pytest.mark.parametrize("lmax", [300, 700, 4000])
def test_a_window_gives_the_beam_it_was_made_from_even_if_cut_short(lmax):
    window = 0.98 * hp.gauss_beam(30 * ARCMIN, lmax)
    window[:2] = 0
    shape = Beam.from_window(window).shape
    assert shape.fwhm == pytest.approx(30 * ARCMIN, rel=1e-3)
    assert shape.solid_angle == pytest.approx(1.1331 * (30 * ARCMIN) ** 2, rel=1e-3)


def test_a_beam_with_wings_has_healpys_profile():
    window = 0.8 * hp.gauss_beam(30 * ARCMIN, 1500) + 0.2 * hp.gauss_beam(90 * ARCMIN, 1500)
    radii = np.linspace(0, 120 * ARCMIN, 20)
    expected = hp.bl2beam(window, radii)
    np.testing.assert_allclose(
        Beam.from_window(window).shape.at(radii), expected, atol=expected[0] / 1e3
    )


@pytest.mark.parametrize(
    ("name", "ghz", "arcmin"),
    [("Bl_T_R3.01_fullsky_143x143.fits", 143, 7.3), ("LFI_RIMO_R3.31.fits", 30, 32.29)],
)
def test_plancks_beam_files(real_data, name, ghz, arcmin):
    beam = make_beam(None, real_data / "sky" / name, ghz * u.GHz)
    assert beam.shape.fwhm / ARCMIN == pytest.approx(arcmin, rel=0.03)


@pytest.mark.parametrize(
    "window", [[1, 0.5], np.ones(50), np.zeros(9), [1, np.nan, 0], np.ones((3, 3))]
)
def test_what_is_not_a_window_is_refused(window):
    with pytest.raises(ValueError, match="beam"):
        Beam.from_window(window)


@pytest.mark.parametrize(
    ("unit", "temperature", "ghz", "expected"),
    [
        (u.K, "cmb", 28.4, 24.27e6 * u.Jy),
        (u.mK, None, 70.4, 134.2e3 * u.Jy),
        (u.K, "rj", 100, 307.24e6 * u.Jy),
        (u.MJy / u.sr, None, None, 1e6 * u.Jy),
        (u.mJy / u.beam, None, None, 10 * u.Jy),
        (u.uK, "cmb", None, 1 * u.uK * u.sr),
        (None, None, 100, 1 * u.sr),
    ],
)
def test_flux_scales(unit, temperature, ghz, expected):
    scale = flux_scale(unit, temperature, ghz and ghz * u.GHz, 1e-4).per_steradian
    assert scale.unit == expected.unit
    assert scale.value == pytest.approx(expected.value, rel=1e-3)


def planck_file(folder, name, cards=(), smoothing=0):
    sky = np.random.default_rng(0).normal(size=12 * 32**2)
    if smoothing:
        sky = hp.smoothing(sky, fwhm=smoothing * hp.nside2resol(32))
    hp.write_map(folder / name, sky, column_units="K_CMB", extra_header=cards, dtype="f4")
    return as_sky(folder / name)


@pytest.mark.parametrize(
    ("name", "cards"),
    [
        ("HFI_SkyMap_143_2048_R3.01_full.fits", []),
        ("a.fits", [("INSTRUME", "HFI"), ("FREQ", "143")]),
    ],
)
def test_a_planck_map_is_recognised_and_its_degrading_reported(tmp_path, name, cards):
    instrument = identify(planck_file(tmp_path, name, cards), None, None, None, True)
    assert instrument.beam.recorded(2048).solid_angle == pytest.approx(60.44 * ARCMIN**2, rel=5e-3)
    assert instrument.per_steradian.to_value(u.MJy) == pytest.approx(371.74)
    assert "resampled from nside 2048 to 32" in instrument.notes[0]


@pytest.mark.parametrize("channel", CHANNELS.values(), ids=CHANNELS)
@pytest.mark.parametrize("pixels", [True, False])
def test_a_channels_width_has_the_pixels_in_it_once(channel, pixels):
    recorded = channel_beam(channel, pixels).recorded(channel.nsides[0] if pixels else None)
    assert recorded.solid_angle == pytest.approx(1.1331 * (channel.arcmin * ARCMIN) ** 2, rel=5e-3)


def test_a_channels_width_typed_as_fwhm_is_remarked_on(tmp_path):
    sky = planck_file(tmp_path, "HFI_SkyMap_143_2048_R3.01_full.fits")
    assert "includes the pixel" in identify(sky, 7.3 * u.arcmin, None, None, True).notes[1]


@pytest.mark.slow
def test_sources_in_plancks_real_beam_have_their_flux(real_data, tmp_path):
    """Each is drawn on pixels four times finer, which are then averaged."""
    window = fits.getdata(real_data / "sky" / "Bl_T_R3.01_fullsky_143x143.fits").field(0)
    radii = np.linspace(0, 40 * ARCMIN, 400)
    profile = hp.bl2beam(np.array(window, float), radii) / 371.74e6  # K_CMB for 1 Jy
    pixels = hp.query_disc(2048, hp.ang2vec(40, 35, lonlat=True), np.radians(3), nest=True)
    fine = np.array(hp.pix2vec(8192, 16 * pixels[:, None] + np.arange(16), nest=True))
    sky = np.random.default_rng(0).normal(0, 2e-6, len(pixels))
    for lon, lat in np.mgrid[38.5:42:1, 33.5:37:1].reshape(2, -1).T:
        cosine = np.tensordot(hp.ang2vec(lon, lat, lonlat=True), fine, 1)
        sky += np.interp(np.arccos(np.minimum(cosine, 1)), radii, profile, right=0).mean(axis=1)
    hdu = fits.BinTableHDU(Table({"PIXEL": pixels, "I_STOKES": sky.astype("f4")}))
    hdu.header.update(NSIDE=2048, ORDERING="NESTED", INDXSCHM="EXPLICIT", TUNIT2="K_CMB")
    hdu.writeto(path := tmp_path / "HFI_SkyMap_143_2048_R3.01_full.fits")
    table = HealpixFinder(snr=50)(path)
    assert len(table) == 16
    assert table["psf_flux"].to_value(u.Jy).mean() == pytest.approx(1, abs=0.004)


@pytest.mark.parametrize(
    ("name", "cards", "smoothing", "reason"),
    [
        ("HFI_SkyMap_143_smoothed.fits", [], 0, "its name"),
        ("HFI_SkyMap_143_1deg.fits", [], 0, "its name"),
        ("HFI_SkyMap_143.fits", [("FWHM", 60.0)], 0, "FWHM = 60"),
        ("HFI_SkyMap_143.fits", [("HISTORY", "Smoothed to 1 degree")], 0, "its header"),
        ("HFI_SkyMap_143.fits", [], 2.5, "too smooth"),
        ("a.fits", [("TELESCOP", "ACT"), ("FREQ", "143")], 0, "not a Planck"),
    ],
)
def test_other_maps_do_not_get_plancks_beam(tmp_path, name, cards, smoothing, reason):
    with pytest.raises(ValueError, match=reason):
        identify(planck_file(tmp_path, name, cards, smoothing), None, None, None, True)
