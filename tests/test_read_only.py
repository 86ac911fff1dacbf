"""The package runs from a read-only install with no writable home, and where its cache is full or damaged."""

import importlib.util
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from support import close

import spreg_tidy as st

KERNEL = """
from spreg_tidy.linalg.compiled import compiled

@compiled()
def twice(x):
    return 2 * x
"""
WORK = """
import spreg_tidy as st

data = st.datasets.load("sids")
lag = st.SAR.from_formula("SIDR74 ~ NWR74", data).fit()
points = st.PointLM.from_formula("SIDR74 ~ NWR74", data[5:]).fit(approximation="vecchia")
posterior = st.SAR.from_formula("SIDR74 ~ NWR74", data).fit("bayes", draws=400, seed=0)
found = [*lag.augment(se_fit=True)[".se_fit"], *points.predict(data[:5]), posterior.psis_loo()["elpd"].item()]
"""


def kernel_from(path):
    spec = importlib.util.spec_from_file_location("kernel", path)
    module = sys.modules["kernel"] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.twice


def test_the_cache_is_used_where_it_can_be_and_missed_nowhere(tmp_path, monkeypatch):
    monkeypatch.setattr("numba.config.CACHE_DIR", "")
    monkeypatch.setitem(sys.modules, "kernel", None)
    (path := tmp_path / "kernel.py").write_text(KERNEL)
    assert kernel_from(path)(2) == 4
    again = kernel_from(path)
    assert again(2) == 4 and sum(again.stats.cache_hits.values()) == 1

    for index in tmp_path.glob("__pycache__/*.nbi"):
        index.write_bytes(index.read_bytes()[:20])
    assert kernel_from(path)(3) == 6

    shutil.rmtree(tmp_path / "__pycache__")
    full = kernel_from(path)
    monkeypatch.setattr(os, "replace", lambda *names: os.stat(tmp_path / "no space"))
    assert full(4) == 8


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")
def test_a_read_only_install_with_no_home(tmp_path):
    """Permissions do not stop root, so each folder that might be written is a plain file instead."""
    shutil.copytree(Path(st.__file__).parent, tmp_path / "spreg_tidy", ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(tmp_path.rglob("__init__.py")):
        marker.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("XDG_", "NUMBA_"))}
    environment |= {"HOME": str(tmp_path / "home"), "PYTHONPATH": str(tmp_path)}
    report = "import json, os; print(json.dumps([st.__file__, os.environ.get('XDG_CACHE_HOME'), found]))"
    command = [sys.executable, "-c", WORK + report]
    file, cache, found = json.loads(subprocess.check_output(command, env=environment, cwd=tmp_path))
    assert Path(file).is_relative_to(tmp_path) and cache is None
    scope = {}
    exec(WORK, scope)
    close(found, scope["found"], 1e-6)
