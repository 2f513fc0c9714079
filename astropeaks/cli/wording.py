"""The library's messages in the command's words: options in place of arguments."""

import re

# A name with an underscore can only be an argument. The others are plain words too, so they count
# only where a sentence asks for them or starts with them. Neither may be a part of a file's name.
_ALWAYS = "n_spurious|spurious_density|galactic_cut|fdr|aperture_radii"
_NAMED = "fwhm|beam|frequency|polarization|sed|psf|spectrum|snr|profile"
_FREE = r"(?![\w/-]|\.\w)"
_REWORDINGS = [
    (rf"(?<![\w./-])({_ALWAYS}){_FREE}(=?)", lambda m: f"--{m[1].replace('_', '-')}{m[2] and ' '}"),
    (r"(give |\()(?:the )?(fwhm|beam|frequency|profile)(?=\)|$| in )", r"\1--\2"),
    (
        rf"(^|: )({_NAMED})(?= (?:must|is an|is still|has|needs|gives|peaks|reaches|swings) )",
        r"\1--\2",
    ),
    (r"(and |leave |give |shape as )(fwhm|sed|psf)(?=,| should| out| as)", r"\1--\2"),
    (r"\bsed='sz'", "--sed sz"),
    (r"polarization='iau' or 'cosmo'", "--polarization-convention iau or cosmo"),
    (r"\bframe='(\w+)' was used", r"--frame \1 was used"),
    (r"or turn the ranges off", "or give --no-shape-cuts"),
    (r"check that it is an rms", "--error-kind says what it holds"),
    (r"give it to get Jy", "give --frequency to get Jy"),
    (r"give it one, such as uK", "give it one, such as --unit uK"),
    (r"astropeaks\.healpix\.cut_patch or ", ""),
    (r"(\d) \* u\.(\w+)", r"\1\2"),
    (r"the size of (?=\w+Profile)", ""),
    (r"BetaProfile\(([\d.e+-]+) ?(\w*),[^)]*\)", r"--profile beta:\1\2"),
    (r"GNFWProfile\(([\d.e+-]+) ?(\w*),[^)]*\)", r"--profile gnfw:\1\2"),
    (r"bin the image or lower its cut", "bin the image"),
    (r"a search with profile", "a search with --profile"),
    (r"\bMultiBandFinder\b", "--combine"),
]


def in_options(text: str) -> str:
    """A message of the library, as it concerns a user of the command."""
    for pattern, replacement in _REWORDINGS:
        text = re.sub(pattern, replacement, text)  # type: ignore[call-overload]
    return text
