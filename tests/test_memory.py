"""A job that is too big for the memory is refused at once, with advice that works."""

import json
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from kinds import areas, fitted

import spreg_tidy as st
from spreg_tidy import memory

GB = 10**9
UNDER_ULIMIT = """
import json, sys, warnings
import geopandas, numpy as np, shapely
import spreg_tidy as st

warnings.simplefilter("ignore")
rng = np.random.default_rng(0)

def points(n):
    columns = {"x": rng.normal(size=n), "y": rng.normal(size=n), "c": rng.poisson(3, n), "g": np.arange(n) // 2}
    return geopandas.GeoDataFrame(columns, geometry=shapely.points(rng.random((n, 2))))

def squares(n):
    return points(n).set_geometry(shapely.box(np.arange(n), 0, np.arange(n) + 1, 1))

for job in json.loads(sys.argv[1]):
    try:
        print("done", eval(job).nobs)
    except st.SpregTidyError as error:
        print(error)
"""
# Each job, what its refusal says, and the job that follows that advice.
JOBS = [
    (
        'st.PointLM.from_formula("y ~ x", points(20000)).fit(approximation="exact")',
        ["20,000 sites needs about 6.4 GB", "approximation=Vecchia()"],
        'st.PointLM.from_formula("y ~ x", points(20000), fixed={"de": 1, "ie": 1, "range": 0.1})'
        ".fit(approximation=st.Vecchia(5))",
    ),
    ('st.PointGLM.from_formula("c ~ x", points(20000)).fit(approximation="exact")', ["20,000 sites", "Vecchia"], None),
    ('st.PointLM.from_formula("y ~ x", points(20000)).fit(tuning=2)', ["robust fit", "leave out tuning="], None),
    (
        'st.OLS.from_formula("y ~ x + C(g)", points(20000)).fit()',
        ["C(g) makes 10,000 columns", "random='(1 | g)'"],
        'st.ArealLM.from_formula("y ~ x", squares(20000), cov="none", random="(1 | g)").fit()',
    ),
    ('st.OLS.from_formula("y ~ C(g % 300):C(g // 300)", points(20000))', ["10,200 columns"], None),
    (
        'st.SAR.from_formula("y ~ x", points(20000), st.weights.DistanceBand(10))',
        ["about 20,000 neighbours", "weights.KNN(k)"],
        'st.SAR.from_formula("y ~ x", points(20000), st.weights.KNN(3)).fit()',
    ),
    ('st.SAR.from_formula("y ~ x", points(20000), st.weights.KNN(10000))', ["KNN(k=10000)", "smaller k"], None),
    ('st.OLS.from_formula("y ~ bs(x, df=10000)", points(20000))', ["smaller df"], None),
    ('st.ArealLM.from_formula("y ~ x", squares(20000), partition="g")', ["10,000 levels", "partition="], None),
    ('st.OLS.from_formula("y ~ 1", points(20000), entity="g", time="x")', ["Check entity= and time="], None),
    (
        'st.OLS.from_formula("y ~ x", points(25000)).fit().cross_validate(st.Buffered(5, "loo"))',
        ["25,000 folds", "smaller radius"],
        None,
    ),
    ('st.SAR.from_formula("y ~ x", squares(20000), st.weights.Queen(1e6))', ["Queen(snap=", "smaller snap="], None),
]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces ulimit -v")
def test_under_ulimit():
    jobs = [job for job, _, _ in JOBS] + [advised for _, _, advised in JOBS if advised]
    command = ["bash", "-c", 'ulimit -v 4000000; exec "$@"', "-", sys.executable, "-c", UNDER_ULIMIT, json.dumps(jobs)]
    lines = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    for (_, phrases, _), line in zip(JOBS, lines, strict=False):
        assert all(phrase in line for phrase in [*phrases, "ulimit -v leaves"]), line
    assert lines[len(JOBS) :] == ["done 20000"] * 3


@pytest.mark.parametrize(
    ("own", "files"),
    [
        ("0::/", {"memory.max": 5 * GB}),
        ("0::/slurm/job_7/step_0", {"slurm/job_7/step_0/memory.max": "max", "slurm/job_7/memory.max": 5 * GB}),
        ("0::/outside/the/container", {"memory.max": 5 * GB}),
        (
            "5:cpu,cpuacct:/other\n4:memory:/slurm/job:7\n0::/",
            {"memory/memory.limit_in_bytes": 2**63 - 4096, "memory/slurm/job:7/memory.limit_in_bytes": 5 * GB},
        ),
    ],
)
def test_control_groups(own, files, tmp_path, monkeypatch):
    (tmp_path / "own").write_text(own)
    for name, limit in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{limit}\n")
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(memory, "GROUP_FOLDER", tmp_path)
    pretend(monkeypatch, "linux", 64 * GB)
    assert memory.room() == (4 * GB, "the memory limit of this container or cluster job")


def pretend(monkeypatch, platform, total):
    """A machine on which this process holds 1 GB."""
    used = SimpleNamespace(rss=GB, vms=GB, **({"data": GB} if platform == "linux" else {}))
    psutil = SimpleNamespace(
        Process=lambda: SimpleNamespace(memory_info=lambda: used), virtual_memory=lambda: SimpleNamespace(total=total)
    )
    monkeypatch.setattr(memory, "psutil", psutil)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform=platform))


@pytest.mark.parametrize("platform", ["win32", "darwin"])
def test_systems_without_control_groups_or_limits(platform, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "OWN_GROUPS", tmp_path / "absent")
    monkeypatch.setattr(memory, "GROUP_FOLDER", tmp_path / "absent")
    monkeypatch.setitem(sys.modules, "resource", None)
    pretend(monkeypatch, platform, 8 * GB)
    memory.require_memory(7 * GB / 8, "A job", "")
    with pytest.raises(MemoryError, match="A job needs about 7.2 GB, and this machine's memory leaves 7.0 GB. Do less"):
        memory.require_memory(0.9 * GB, "A job", "Do less.")


@pytest.mark.parametrize(
    ("job", "argument"),
    [
        (lambda: fitted("lag").simulate(10**12), "size="),
        (lambda: fitted("lag").posterior_predict(draws=10**12), "draws="),
        (lambda: fitted("lag").model.fit("bayes", draws=10**13), "draws="),
        (lambda: st.PointLM.simulate_from(areas(), {"de": 1, "range": 1}, size=10**12), "size="),
    ],
)
def test_too_many_draws(job, argument):
    with pytest.raises(st.SpregTidyError, match=f"GB.*smaller {argument}"):
        job()


def test_a_buffer_that_hides_everything():
    with pytest.raises(st.SpregTidyError, match="hides every row in every fold"):
        fitted("lag").cross_validate(st.Buffered(1e6, 3))


def test_a_shortage_that_was_not_foreseen_gets_advice_too(monkeypatch):
    model = st.SAR.from_formula("y ~ x", areas())
    monkeypatch.setattr("spreg_tidy.linalg.cholesky.Cholesky._analyse", lambda self: np.empty(2**55))
    with pytest.raises(st.SpregTidyError, match="Fitting this SAR needed more.*weights.KNN"):
        model.fit()
