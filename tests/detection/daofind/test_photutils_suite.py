import os
import re
import subprocess
import sys
from pathlib import Path

MODULES = [
    "photutils.detection.tests.test_daofinder",
    "photutils.psf.tests.test_components",
    "photutils.psf.tests.test_iterative",
    "photutils.psf.tests.test_photometry",
]


def test_photutils_own_tests_pass_with_our_finder(tmp_path):
    """In a process of its own, since the swap must come before the tests import the class."""
    paths = [str(Path(__file__).parents[2]), *filter(None, [os.environ.get("PYTHONPATH")])]
    environment = {"PYTHONPATH": os.pathsep.join(paths), "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}
    options = ["-p", "tests.detection.photutils_swap", "-p", "no:cacheprovider", "-q", "--tb=short"]
    run = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "--pyargs", *MODULES],
        cwd=tmp_path,
        env=os.environ | environment | {"PYTEST_ADDOPTS": ""},
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stdout + run.stderr
    summary = run.stdout.splitlines()[-1]
    print(summary)
    # photutils 3.0 has 89 such tests, so a broken collection cannot pass for success.
    assert int(re.search(r"(\d+) passed", summary)[1]) >= 75
