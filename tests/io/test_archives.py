"""Files as the large archives write them."""

import sys
import warnings

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.utils.data import get_pkg_data_contents
from astropy.utils.exceptions import AstropyUserWarning
from astropy.wcs import WCS
from numpy.testing import assert_allclose, assert_array_equal

from astropeaks.io import read_image
from astropeaks.io.coordinates import to_pixels
from tests.io.test_images import DATA, ONES, SKY, extension, write  # noqa: F401

# ruff: noqa: F811
pytestmark = pytest.mark.filterwarnings("error::astropy.utils.exceptions.AstropyUserWarning")

BITS = np.resize(np.arange(28), DATA.shape)
FLAGS = np.where(BITS < 25, 1 << BITS, 0).astype("i4")


def named(prefix, **bits):
    return {f"HIERARCH {prefix}{name}": bit for name, bit in bits.items()}


@pytest.mark.parametrize(
    ("name", "primary", "own", "kept"),
    [
        ("FLAGS", {}, named("MP_", SOURCE=21), {21}),
        ("FLAGS", {}, named("MP_", HOT=10, FULLSAMPLE=12, SOURCE=21), set(range(25)) - {10}),
        ("FLAGS", {"TELESCOP": "SPHEREx"}, {}, {12, 21}),
        ("1-1.E.FLG", {}, {}, set(range(1, 25))),
        ("DET11.DQ", {"TELESCOP": "Euclid"}, {}, set(range(1, 25))),
        ("DQ", {}, named("MSK_FLAG_", INVALID=0, HOT=7), set(range(1, 25))),
        ("MSK", {}, {"DES_EXT": "MASK"}, {5, 11, 12, 13, 14}),
        ("Q", {}, {"HDUCLAS2": "QUALITY", "HDUCLAS3": "FLAG32BIT", "QUALMASK": 2**24 - 2}, {0, 24}),
    ],
)
def test_only_faults_reject_a_pixel(write, name, primary, own, kept):
    path = write(None, extension("IMAGE", DATA), extension(name, FLAGS, **own), **primary)
    assert_array_equal(read_image(path).mask, ~np.isin(BITS, [*kept, 25, 26, 27]))


def test_a_flag_that_is_not_known_is_named(write):
    flags = extension("MASK", FLAGS, **named("MP_", BAD=0, NOVEL=1, UNSET=30))
    with pytest.warns(AstropyUserWarning, match="reject nothing: NOVEL$"):
        assert_array_equal(read_image(write(DATA, flags)).mask, BITS == 0)


def test_rubins_planes_have_no_names(write):
    planes = [
        extension(None, DATA, EXTTYPE="IMAGE"),
        extension(None, FLAGS, EXTTYPE="MASK", **named("MP_", SAT=1, DETECTED=5)),
        extension(None, 4 * ONES, EXTTYPE="VARIANCE"),
    ]
    image = read_image(write(None, *planes))
    assert_array_equal(image.mask, BITS == 1)
    assert (image.uncertainty.uncertainty_type, image.uncertainty.array[0, 0]) == ("var", 4)


@pytest.mark.parametrize(
    ("kind", "value"), [("MSE", 4), ("RMSE", 2), ("INVMSE", 0.25), ("INVRMSE", 0.5)]
)
def test_esos_kinds_of_error(write, kind, value):
    error = extension("ERROR", value * ONES, HDUCLAS2="ERROR", HDUCLAS3=kind)
    good = extension("Q", (DATA < 1).astype("u1"), HDUCLAS2="QUALITY", HDUCLAS3="MASKONE")
    image = read_image(write(None, extension("DATA", DATA), error, good))
    power = {"std": 1, "var": 0.5, "ivar": -0.5}[image.uncertainty.uncertainty_type]
    assert_allclose(image.uncertainty.array**power, 2)
    assert_array_equal(image.mask, DATA >= 1)


def test_esos_chips_point_to_their_errors(write):
    chips = [extension(f"CHIP{n}.INT1", DATA, HDUCLAS2="DATA", ERRDATA=f"E{n}") for n in (1, 2)]
    errors = [extension(f"E{n}", n * ONES, HDUCLAS2="ERROR", HDUCLAS3="RMSE") for n in (2, 1)]
    path = write(None, *chips, *errors)
    assert [read_image(path, hdu=n).uncertainty.array[0, 0] for n in (1, 2)] == [1, 2]


@pytest.mark.parametrize("names", ["SCI1 SCI2 ERR2 ERR1", "SCI_A1 SCI_B2 RMS_B2 RMS_A1"])
def test_chips_numbered_in_their_names(write, names):
    path = write(None, *(extension(name, int(name[-1]) * ONES) for name in names.split()))
    assert [read_image(path, hdu=n).uncertainty.array[0, 0] for n in (1, 2)] == [1, 2]


def test_every_plane_is_named(write):
    planes = [extension(name, ONES) for name in ["SCI", "ERR", "VAR_RNOISE", "WHT", "ODD"]]
    strange = extension("ERROR", ONES, HDUCLAS2="ERROR", HDUCLAS3="NEW")
    with pytest.warns(AstropyUserWarning, match="is not understood") as caught:
        image = read_image(write(None, *planes, strange))
    assert sorted(str(each.message).split()[3] for each in caught) == ["(ERROR)", "(ODD)"]
    assert "Not used: HDU 3 (VAR_RNOISE), HDU 4 (WHT)" in image.notes[-1]


def test_two_planes_of_flags_both_count(write):
    masks = [extension(name, (bit == BITS).astype("u1")) for bit, name in enumerate(["DQ", "BPM"])]
    assert_array_equal(read_image(write(DATA, *masks)).mask, BITS < 2)


def test_the_asinh_pixels_of_pan_starrs(write):
    linear = 3 + 100 * DATA.astype(float) ** 5
    stored = 2.5 / np.log(10) * np.arcsinh((linear - 3) / (2 * 80))
    hdu = fits.CompImageHDU(stored, fits.Header({"BSOFTEN": 80.0, "BOFFSET": 3.0}))
    hdu.scale("int32", bscale=1e-7, bzero=1)
    image = read_image(write(None, hdu))
    assert_allclose(image.data, linear, rtol=1e-5, atol=1e-3)
    assert "BSOFTEN" not in image.meta


def test_linear_pixels_under_a_stale_header(write):
    with pytest.warns(AstropyUserWarning, match="taken to be linear"):
        assert_array_equal(read_image(write(80 * DATA, BSOFTEN=80.0, BOFFSET=3.0)).data, 80 * DATA)


@pytest.mark.parametrize("primary", [None, ONES[:4, :4]])
def test_inherited_cards_reach_the_meta(write, primary):
    path = write(primary, extension("SCI", DATA, INHERIT=True), BAYERPAT="RGGB", GAIN=2.5)
    assert [read_image(path).meta[name] for name in ("BAYERPAT", "GAIN")] == ["RGGB", 2.5]


def test_sip_with_redundant_pv_cards(write):
    text = get_pkg_data_contents("data/too_many_pv.hdr", "astropy.wcs.tests", encoding="binary")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        header = fits.Header.fromstring(text)
        expected = WCS(header).pixel_to_world([3, 900], [7, 2000])
        path = write(None, fits.ImageHDU(DATA, header))
    assert (
        read_image(path).wcs.pixel_to_world([3, 900], [7, 2000]).separation(expected).deg.max()
        < 1e-9
    )


@pytest.mark.parametrize(
    ("own", "frame"),
    [
        ({"INHERIT": True}, "fk4"),
        ({"INHERIT": False}, "icrs"),
        ({"INHERIT": True, "RADECSYS": "FK5"}, "fk5"),
    ],
)
def test_an_inherited_frame(write, own, frame):
    path = write(None, extension("SCI", DATA, **SKY, **own), RADESYS="FK4", CD1_1=1.0, CD2_2=1.0)
    sky = read_image(path).wcs.pixel_to_world(0, 10)
    assert (sky.frame.name, sky.dec.deg) == (frame, pytest.approx(-19.99))


def test_a_frame_that_may_be_meant_for_the_extension_is_named(write):
    with pytest.warns(AstropyUserWarning, match="primary header says FK4"):
        read_image(write(None, extension("SCI", DATA, **SKY), RADESYS="FK4"))


def test_a_wcs_shared_between_the_headers(write):
    own = {"CRPIX1": 11.0, "CRPIX2": 6.0, "INHERIT": True}
    wcs = read_image(write(None, extension("SCI", DATA, **own), **SKY)).wcs
    assert_allclose(wcs.pixel_to_world_values(10, 5), (30, -20))


def test_far_positions_are_not_folded_on_to_the_image():
    cards = SKY | {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
    wcs = WCS(fits.Header(cards | {"A_2_0": -1e-4}))
    pixels = to_pixels(WCS(SKY).pixel_to_world([10, *range(3000, 30000, 100)], 5), wcs)
    assert_allclose(pixels[0], (10.01, 5), atol=0.01)
    assert np.isnan(pixels[1:]).all()


def test_romans_asdf(tmp_path):
    asdf, gwcs = pytest.importorskip("asdf"), pytest.importorskip("gwcs")
    from astropy.coordinates import ICRS
    from astropy.modeling.models import Scale

    frames = gwcs.Frame2D(name="detector"), gwcs.CelestialFrame(reference_frame=ICRS(), name="sky")
    wcs = gwcs.WCS([(frames[0], Scale(1e-3) & Scale(2e-3)), (frames[1], None)])
    roman = {"data": DATA * u.DN / u.s, "err": 2 * ONES.astype("f2"), "dq": FLAGS.astype("u4")}
    asdf.AsdfFile({"roman": roman | {"meta": {"wcs": wcs}}}).write_to(
        tmp_path / "a", all_array_compression="lz4"
    )
    image = read_image(tmp_path / "a")
    assert_array_equal(image.data, DATA)
    assert_array_equal(image.mask, BITS == 0)
    assert (image.unit, image.uncertainty.array[0, 0]) == (u.DN / u.s, 2)
    assert image.wcs.pixel_to_world(10, 10).dec.deg == pytest.approx(0.02)
    (tmp_path / "a").write_bytes((tmp_path / "a").read_bytes()[:400])
    with pytest.raises(OSError, match="ASDF file cannot be read"):
        read_image(tmp_path / "a")


def test_asdf_without_its_package_is_refused_by_name(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "asdf", None)
    (tmp_path / "a").write_text("#ASDF 1.0.0\n")
    with pytest.raises(ImportError, match=r"an ASDF file needs .*astropeaks\[asdf\]"):
        read_image(tmp_path / "a")


def numbered(*names):
    """The cards by which Rubin's present files name their bits."""
    cards = {f"MSKN{n:04d}": name for n, name in enumerate(names)}
    return cards | {f"MSKM{n:04d}": 1 << n for n in range(len(names))}


def test_rubins_numbered_names(write):
    faults = ["NO_DATA", "COSMIC_RAY", "SATURATED", "DETECTION_EDGE", "BAD", "UNMASKED_NAN"]
    others = ["INTERPOLATED", "CLIPPED", "REJECTED", "DETECTED", "INEXACT_PSF", "SPIKE", "ITL_DIP"]
    flags = extension("MASK", FLAGS, **numbered(*faults, *others))
    assert_array_equal(read_image(write(None, extension("IMAGE", DATA), flags)).mask, BITS < 6)


def test_rubins_bits_go_on_in_a_second_plane(write):
    first = extension("MASK", FLAGS, **numbered("DETECTED", "BAD"))
    second = extension(
        "MASK", FLAGS & 15, EXTVER=2, **numbered("SPIKE", "STREAK", "FAKE", "NO_DATA")
    )
    image = read_image(write(None, extension("IMAGE", DATA), first, second))
    assert_array_equal(image.mask, np.isin(BITS, [1, 3]))


@pytest.mark.parametrize(
    ("camera", "kept"),
    [("WFC3 IR", {4, 9}), ("WFC3 UVIS", {4, 6, 8}), ("ACS WFC", {4, 6, 8}), ("STIS CCD", set())],
)
def test_hubbles_pixels_that_drizzling_keeps(write, camera, kept):
    cards = dict(zip(("INSTRUME", "DETECTOR"), camera.split(), strict=True))
    path = write(None, extension("SCI", DATA, SDQFLAGS=31743), extension("DQ", FLAGS), **cards)
    assert_array_equal(read_image(path).mask, np.isin(BITS, [*{*range(15)} - {10} - kept]))


def test_euclids_quadrants_in_any_order(write):
    names = ["1-1.E.FLG", "1-1.F.RMS", "1-1.E.SCI", "1-1.F.SCI", "1-1.E.RMS", "1-1.F.FLG"]
    values = [FLAGS, 3 * ONES, DATA, DATA, 2 * ONES, FLAGS >> 1]
    path = write(None, *map(extension, names, values))
    for name, rms, bit in (("1-1.E.SCI", 2, 0), ("1-1.F.SCI", 3, 1)):
        image = read_image(path, hdu=name)
        assert image.uncertainty.array[0, 0] == rms
        assert_array_equal(image.mask, bit == BITS)


@pytest.mark.parametrize(("step", "unit"), [("COMPLETE", "MJy/sr"), ("INCOMPLETE", "DN/s")])
def test_the_unit_of_a_roman_image_follows_its_calibration(tmp_path, step, unit):
    asdf = pytest.importorskip("asdf")
    tag = "asdf://stsci.edu/datamodels/roman/tags/wfi_image-1.4.0"
    roman = asdf.tagged.TaggedDict({"data": DATA, "meta": {"cal_step": {"flux": step}}}, tag)
    asdf.AsdfFile({"roman": roman}).write_to(tmp_path / "a")
    assert read_image(tmp_path / "a").unit == u.Unit(unit)
