"""How archives name and define the planes beside an image. A new convention is a new entry here.

An entry that was checked against its makers' code or documents names them. A name such as
``lsst/images`` is a repository on GitHub.
"""

from dataclasses import dataclass, field

SCIENCE, QUALITY, OTHER = "science", "quality", "other"
ERROR, VARIANCE, INVERSE_VARIANCE, WEIGHT = "error", "variance", "inverse variance", "weight"
NOISE = (ERROR, VARIANCE, INVERSE_VARIANCE, WEIGHT)  # in order of preference


def _by_word(words: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, text in words.items() for word in text.split()}


# EXTNAME, or the word of it that does not name the chip.
NAMES = _by_word(
    {
        SCIENCE: "SCI SCIENCE IMAGE IMG DATA FLUX SIGNAL",
        ERROR: "ERR ERROR ERRORS ERRS UNCERT UNCERTAINTY UNC SIGMA RMS STD STDEV STDDEV NOISE",
        VARIANCE: "VAR VARIANCE STAT",  # STAT is MUSE's: musevlt/mpdaf, doc/objformat.rst
        INVERSE_VARIANCE: "IVAR INVVAR INVAR IVM INV_VAR INVERSE_VARIANCE",
        WEIGHT: "WHT WGT WEIGHT WEIGHTS WTMAP WEIGHTMAP",
        QUALITY: "DQ MASK MSK FLAG FLAGS FLG QUALITY QUAL BPM DQMASK PIXELDQ",
        # Known, and of no use to a search. JWST's three variances are summed in its ERR.
        OTHER: "CON CTX COVERAGE EXP EXPOSURE EXPMAP TIME SAMP PSF WCSDVARR D2IMARR AREA WMAP "
        "VAR_POISSON VAR_RNOISE VAR_FLAT ZEROFRAME ZODI BKG BACKGROUND",
    }
)

# Cards of an HDU that state its role, whatever its name.
CARDS = {
    "UTYPE": {  # CCDData, SPHEREx
        "STDDEVUNCERTAINTY": ERROR,
        "VARIANCEUNCERTAINTY": VARIANCE,
        "INVERSEVARIANCE": INVERSE_VARIANCE,
    },
    # ESO's kinds of error, as casacore/casacore reads them in images/Images/FITSErrorImage.cc.
    "HDUCLAS3": {
        "RMSE": ERROR,
        "MSE": VARIANCE,
        "INVMSE": INVERSE_VARIANCE,
        "INVRMSE": INVERSE_VARIANCE,  # once it is squared; see `POWERS`
    },
    "HDUCLAS2": {"DATA": SCIENCE, "QUALITY": QUALITY},  # ESO
    "EXTTYPE": {"IMAGE": SCIENCE, "MASK": QUALITY, "VARIANCE": VARIANCE},  # Rubin, HSC
    "DES_EXT": {"IMAGE": SCIENCE, "MASK": QUALITY, "WEIGHT": WEIGHT},  # DECam, from DES
}
# Cards that state the role of a whole file, and so may stand in its primary header.
FILE_CARDS = {
    "PRODTYPE": {"DQMASK": QUALITY, "WTMAP": WEIGHT, "EXPMAP": OTHER},  # DECam, from NOIRLab
    "IMTYPE": {"INVVAR": INVERSE_VARIANCE},  # DECam, from the Legacy Surveys
    # ESO. The mask and the weights are defined at eso.org/sci/observing/phase3/data_types.html.
    "PRODCATG": {
        "ANCILLARY.MASK": QUALITY,
        "ANCILLARY.RMSMAP": ERROR,
        "ANCILLARY.VARMAP": VARIANCE,
        "ANCILLARY.WEIGHTMAP": WEIGHT,
    },
}
# The power that takes the stored values to those of their role, by a card and its value.
POWERS = {("HDUCLAS3", "INVRMSE"): 2}
# A mask with this card and value is not 0 where the pixels are good.
MARKS_GOOD = ("HDUCLAS3", "MASKONE")
# Cards of an image that hold the EXTNAME of its own planes, and one of a plane for its image (ESO).
POINTERS, BACK_POINTER = ("ERRDATA", "QUALDATA"), "SCIDATA"
# Cards that tell the chips of a camera apart.
CHIP_CARDS = ("CCDNUM", "DETPOS", "CCDCHIP", "DET_ID", "CCDNAME")

# Words in the name of a file of noise whose header says nothing, as with ACT and SWarp.
FILE_WORDS = _by_word(
    {
        ERROR: "rms err error errors sigma sig unc uncert uncertainty std noise",
        VARIANCE: "var variance",
        INVERSE_VARIANCE: "ivar invvar invar ivm",
        WEIGHT: "weight weights weightmap wht wgt wt wtmap oow osw hits",
    }
)

# Headers name their bits with these prefixes: Rubin, HSC and SPHEREx; Euclid's NISP.
BIT_PREFIXES = ("MP_", "MSK_FLAG_")
# Rubin's present files have a numbered card for each bit's name, and another for its value. These,
# and Rubin's old and new names below, are from lsst/images, python/lsst/images/_mask.py.
BIT_NAME_CARD, BIT_VALUE_CARD = "MSKN", "MSKM"
# The named bits that reject a pixel, and those that only say something of it or of a source on it.
BAD_BITS = frozenset(
    {"BAD", "NO_DATA", "EDGE", "SAT", "CR", "UNMASKEDNAN"}  # Rubin, HSC
    | {"DETECTION_EDGE", "SATURATED", "COSMIC_RAY", "UNMASKED_NAN"}  # Rubin's new names for them
    | {"TRANSIENT", "OVERFLOW", "SUR_ERROR", "PHANTOM", "REFERENCE", "NONFUNC", "DICHROIC"}
    | {"MISSING_DATA", "HOT", "COLD", "PHANMISS", "NONLINEAR", "PERSIST", "OUTLIER"}  # SPHEREx
)
HARMLESS_BITS = frozenset(
    {"DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "BRIGHT_OBJECT", "INTRP", "SUSPECT"}
    | {"CROSSTALK", "CLIPPED", "REJECTED", "SENSOR_EDGE", "INEXACT_PSF", "VIGNETTED", "STREAK"}
    | {"FAKE", "INJECTED", "INJECTED_CORE", "INJECTED_TEMPLATE", "SAT_TEMPLATE"}  # Rubin, HSC
    | {"INTERPOLATED", "PARTLY_VIGNETTED", "ITL_DIP", "SPIKE", "HIGH_VARIANCE", "CELL_EDGE"}
    | {"INJECTED_CORE_TEMPLATE"}  # Rubin
    | {"SOURCE", "FULLSAMPLE"}  # SPHEREx
)
# A named bit that sums up all the others that matter (Euclid).
SUMMARY_BIT = "INVALID"
# Cards whose value is the sum of the bits that reject a pixel: ESO's, and Hubble's.
BAD_BIT_CARDS = ("QUALMASK", "SDQFLAGS")
# By INSTRUME and DETECTOR, the bits whose pixels STScI's own drizzling keeps, although SDQFLAGS has
# them: stable hot pixels (16), warm ones (64), full wells (256) and the infrared blobs (512).
# They are the final_bits in spacetelescope/drizzlepac, drizzlepac/pars/hap_pars/default_parameters.
SUSPECT_BITS = {
    ("WFC3", "IR"): 16 | 512,
    ("WFC3", "UVIS"): 16 | 64 | 256,
    ("ACS", "WFC"): 16 | 64 | 256,
}


@dataclass(frozen=True)
class Archive:
    """The makers of files whose flags have fixed meanings.

    Attributes
    ----------
    cards : dict
        For each card, a pattern of its value. Any one that matches tells the archive.
    bad_bits : int
        The sum of the flags that reject a pixel.
    files : dict
        The role of a file that has this in its name.
    """

    cards: dict[str, str]
    bad_bits: int
    files: dict[str, str] = field(default_factory=dict)


ARCHIVES = {
    # DO_NOT_USE; the other flags are for information. Its value is that in spacetelescope/stcal.
    "JWST and Roman": Archive({"TELESCOP": "JWST|ROMAN"}, 1),
    # INVALID sums up the faults, and leaves out STARSIGNAL and OBJECTS. For VIS, see the Data
    # Product Description at euclid.esac.esa.int: "Vis Flag Map" and "Vis Calibrated Quad Frame".
    "Euclid": Archive(
        {"TELESCOP": "EUCLID.*", "INSTRUME": "NISP", "EXTNAME": r"\d-\d(\.[E-H])?\.FLG"},
        1,
        {"-flag_": QUALITY},
    ),
    # All but FULLSAMPLE and SOURCE.
    "SPHEREx": Archive({"TELESCOP": "SPHEREX", "INSTRUME": "SPHEREX"}, ~(1 << 12 | 1 << 21)),
    # All but STAR, SUSPECT, FIXED, NEAREDGE and TAPEBUMP. NOIRLab's masks have faults alone.
    # The values are the BADPIX constants of DES's pipeline.
    "DES": Archive({"DES_EXT": ".+", "DESFNAME": ".+"}, ~(32 | 2048 | 4096 | 8192 | 16384)),
    # All but SUSPECT, SPIKE, GHOST, STREAK, STARCORE and CONV.POOR. Its "weight" is a variance.
    # See "PS1 Pixel flags in Image Table Data" and the page on stacks at outerspace.stsci.edu.
    "Pan-STARRS": Archive(
        {"PSCAMERA": "GPC.", "FPA.TELESCOPE": "PS[12]", "TELESCOP": "PS[12]", "BSOFTEN": ".+"},
        0x217F,
        {".wt.": VARIANCE, ".mask.": QUALITY},
    ),
}
