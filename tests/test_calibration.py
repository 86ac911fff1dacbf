"""A tenth of the calibration, with its own seeds. docs/calibration.md has the whole."""

import re
import sys

import pytest
from kinds import KINDS, MORE_KINDS, fitted
from support import ROOT

sys.path.insert(0, str(ROOT / "benchmarks"))
import calibration

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.mark.slow
@pytest.mark.parametrize("name", calibration.CASES)
def test_rates_meet_their_targets(name):
    table = calibration.calibrate(name, share=0.1, with_power=False)  # power has no target to meet
    assert len(table) and calibration.misses(table, errors=3).empty, table.to_string()


def test_every_case_and_every_specification_test_has_its_row():
    page = calibration.PAGE.read_text()
    assert re.findall("^### (.*)", page, re.MULTILINE) == list(calibration.CASES)
    fits = [fitted(kind) for kind in KINDS if "bayes" not in kind and kind not in MORE_KINDS]
    tests = {name for res in fits if hasattr(res, "cov_type") for name in res.specification_tests()["test"]}
    assert len(tests) > 12 and all(f"| `{name}` |" in page for name in tests)
