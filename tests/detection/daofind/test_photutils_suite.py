import os
import subprocess
import sys
import warnings
from pathlib import Path
from xml.etree import ElementTree

import photutils

MODULES = [
    "photutils.detection.tests.test_daofinder",
    "photutils.psf.tests.test_components",
    "photutils.psf.tests.test_iterative",
    "photutils.psf.tests.test_photometry",
]


def run_theirs(folder, *options):
    """Return the names of the tests that passed and failed, and what pytest printed.

    In a process of its own, since the swap must come before the tests import the class.
    """
    paths = [str(Path(__file__).parents[3]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {"PYTHONPATH": os.pathsep.join(paths), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = [*options, "-p", "no:cacheprovider", "-q", "--tb=short", "--junitxml=report.xml"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "--pyargs", *MODULES],
        cwd=folder,
        env=os.environ | environment | {"PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )
    output = run.stdout + run.stderr
    assert run.returncode in (0, 1), output
    passed, failed = set(), set()
    for case in ElementTree.parse(folder / "report.xml").iter("testcase"):
        outcomes = {child.tag for child in case}
        if "skipped" not in outcomes:
            (failed if outcomes & {"failure", "error"} else passed).add(
                (case.get("classname"), case.get("name"))
            )
    return passed, failed, output


def test_photutils_own_tests_pass_with_our_finder(tmp_path):
    passed, failed, output = run_theirs(tmp_path, "-p", "tests.detection.daofind.photutils_swap")
    if failed:
        # Some compare fits more closely than every machine can. They say nothing of our class.
        chosen = " or ".join({name.partition("[")[0] for _, name in failed})
        _, failed_anyway, _ = run_theirs(tmp_path, "-k", chosen)
        assert failed <= failed_anyway, output
        names = ", ".join(sorted(name for _, name in failed))
        warnings.warn(f"these fail here with photutils' own finder too: {names}", stacklevel=1)
    # photutils 3.0 has 89 such tests and 2.3 has 50: a broken collection cannot pass.
    assert len(passed) >= (35 if photutils.__version__.startswith("2.") else 75)
