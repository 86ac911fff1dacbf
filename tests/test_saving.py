"""Saved fits."""

import datetime
import decimal
import json
import math
import os
import pickle
import stat
import subprocess
import sys
import warnings
from pathlib import Path
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pandas as pd
import patsy
import pytest
from libpysal.graph import Graph
from saved_cases import CASES, DATA, FOLDER, answers, cells
from support import close, fitted_again

import spreg_tidy as st
from spreg_tidy.storage.archive import VERSION

pytestmark = pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.spreg"


@pytest.mark.parametrize("name", CASES)
def test_round_trip_and_pickle(name, path):
    res = CASES[name]()
    expected = answers(res, name)
    res.save(path)
    for copy in (st.load(path), pickle.loads(pickle.dumps(res))):
        close(answers(copy, name), expected, 1e-11)
        assert str(copy.summary()) == str(res.summary()) and type(copy) is type(res)
        pd.testing.assert_frame_equal(copy.data, res.data)
        close(fitted_again(copy).params, res.params, 1e-7)


def test_the_current_format_has_its_samples():
    assert {f"v{VERSION}-{name}" for name in CASES} <= {file.stem for file in FOLDER.glob("*.spreg")}


def round_as_the_writer_did(monkeypatch):
    """Format 1 breaks ties among neighbours by the last bit of a few scalars, which numpy's AVX-512 code can change."""

    def by_libm(name):
        exact = getattr(math, name)
        vectorised = getattr(np, name)
        return lambda x: exact(x) if isinstance(x, float) else vectorised(x)

    numpy = SimpleNamespace(**vars(np) | {name: by_libm(name) for name in ("exp", "log", "sin", "cos")})
    for module in ("covariances.radial", "covariances.nearness"):
        monkeypatch.setattr(f"spreg_tidy.{module}.np", numpy)


def samples():
    """Those of the first and of the latest format are opened by the quick tests, and the others by the slow ones."""
    for file in sorted(FOLDER.glob("*.spreg")):
        is_quick = file.stem.startswith(("v1-", f"v{VERSION}-"))
        yield pytest.param(file, id=file.stem, marks=[] if is_quick else [pytest.mark.slow])


@pytest.mark.parametrize("file", list(samples()))
def test_files_of_every_release_still_open(file, path, monkeypatch):
    if file.stem == "v1-vecchia":
        round_as_the_writer_did(monkeypatch)
    name = file.stem.split("-", 1)[1]
    expected = json.loads(file.with_suffix(".json").read_text())
    trusted = name == "overflow"  # its formula calls a method
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*(other values|was changed)")
        res = st.load(file, trusted)
    close(answers(res, name), expected, 1e-7)
    res.save(path)
    close(answers(st.load(path, trusted), name), expected, 1e-7)


def test_a_new_process_predicts_the_same(path):
    res = CASES["econometric"]()
    res.save(path)
    code = "import sys, spreg_tidy; print(spreg_tidy.load(sys.argv[1]).predict(predictor='KP2').tolist())"
    printed = subprocess.run([sys.executable, "-c", code, path], check=True, capture_output=True).stdout
    close(json.loads(printed), res.predict(predictor="KP2"), 1e-12)


def test_common_columns_and_array_arguments_survive(path):
    k = np.arange(32)
    data = DATA.assign(
        whole=pd.array([None, *k[1:]], dtype="Int64"),
        arrow=pd.array(k / 2, dtype="double[pyarrow]"),
        band=pd.cut(k, 3),
        when=pd.date_range("2020", periods=32, tz="Europe/Paris"),
        day=pd.date_range("2020", periods=32),
        quarter=pd.period_range("2020", periods=32, freq="Q"),
        mixed=[None, np.nan, "é", (1, 2), datetime.date(2020, 1, 2), decimal.Decimal("1.5"), b"x", np.inf] * 4,
        centre=DATA.centroid,
    ).set_axis(pd.MultiIndex.from_arrays([k // 8, [f"u{v}" for v in k]], names=["row", None]))
    knots, extra = [0.0], np.cos(k)  # noqa: F841
    res = st.PointLM.from_formula(
        "y ~ bs(x, knots=knots) + extra", data, coords=np.c_[k % 6, k // 6], offset=k / 9
    ).fit()
    res.save(path)
    loaded = st.load(path)
    pd.testing.assert_frame_equal(loaded.data, res.data)
    assert loaded.data.crs == DATA.crs
    close(loaded.predict(), res.predict(), 1e-12)

    whole = pd.DataFrame(cells())
    res = st.SAR(whole["y"][:32], whole[["x", "n"]][:32], Graph.build_contiguity(cells())).fit()
    res.save(path)
    close(st.load(path).predict(whole[32:]), res.predict(whole[32:]), 1e-12)
    assert st.load(path).model.exog_names == ["x", "n"] and len(list(path.parent.iterdir())) == 1


def test_own_code_needs_trust(path):
    def twice(values):
        return 2 * values

    scaled = patsy.standardize  # noqa: F841
    halving = st.Covariance("halving", lambda t: 0.5**t)
    for res, message in (
        (st.SAR.from_formula("y ~ twice(x)", DATA).fit(), "'twice'"),
        (st.SAR.from_formula("y ~ x.abs()", DATA).fit(), "x.abs"),
        (st.SAR.from_formula("y ~ patsy.center(x)", DATA).fit(), "'patsy'"),
        (st.SAR.from_formula("y ~ scaled(x)", DATA).fit(), "'scaled'"),
        (st.SAR.from_formula("y ~ x", DATA).fit("gmm", instruments="twice(x**2)"), "'twice'"),
        (st.PointLM.from_formula("y ~ x", DATA, halving).fit(), "'halving'"),
    ):
        res.save(path)
        with pytest.raises(st.SpregTidyError, match=f"{message}.*trusted=True"):
            st.load(path)
        close(st.load(path, trusted=True).predict(), res.predict(), 1e-12)


def test_own_code_that_has_changed_is_noticed(path):
    def bend(values):
        return values**power

    for build, part in (
        (lambda: st.SAR.from_formula("y ~ bend(x)", DATA).fit(), "design"),
        (lambda: st.PointLM.from_formula("y ~ 1", DATA, "none", offset="bend(x)").fit(), "offset"),
        (lambda: st.SAR.from_formula("y ~ x", DATA).fit("gmm", instruments="bend(x)"), "instruments"),
    ):
        power = 2
        with mock.patch.dict(globals(), bend=bend):
            res = build()
        res.save(path)
        power = 3
        with pytest.warns(st.DataWarning, match=f"other values for its {part}"):
            st.load(path, trusted=True)
        with pytest.raises(st.SpregTidyError, match=f"{part} would have other values.*changed since the fit"):
            res.save(path)


def test_a_failed_save_keeps_the_old_file(path, monkeypatch):
    res = st.load(FOLDER / "v1-areas.spreg")
    path.write_text("old")

    def full(*arguments, **options):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(np, "save", full)
    with pytest.raises(st.SpregTidyError, match="No space"):
        res.save(path)
    assert path.read_text() == "old" and len(list(path.parent.iterdir())) == 1


def test_paths_that_cannot_be_used(path):
    res = st.load(FOLDER / "v1-areas.spreg")
    os.mkfifo(pipe := path.with_name("pipe"))
    for target in (path / "absent" / "fit.spreg", path.parent, pipe, "a\0b"):
        with pytest.raises(st.SpregTidyError, match="cannot be written"):
            res.save(target)
        with pytest.raises(st.SpregTidyError, match="cannot be read"):
            st.load(target)
    assert list(path.parent.iterdir()) == [pipe] and pipe.is_fifo()
    res.save(longest := path.with_name("n" * 255))
    close(st.load(longest).params, res.params, 0)


@pytest.mark.parametrize("mode", [0o600, 0o640, 0o400, 0o664])
def test_a_replaced_file_keeps_its_permissions(path, monkeypatch, mode):
    res = st.load(FOLDER / "v1-areas.spreg")
    path.touch()
    path.chmod(mode)
    if os.geteuid() == 0:
        os.chown(path, 1234, 4321)
    before = path.stat()
    link = path.with_name("link")
    link.symlink_to(path)
    drafts = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: drafts.append(stat.S_IMODE(os.fstat(descriptor).st_mode)))
    res.save(link)
    after = path.stat()
    assert (after.st_mode, after.st_uid, after.st_gid) == (before.st_mode, before.st_uid, before.st_gid)
    assert drafts == [0o600] and link.is_symlink() and after.st_size > 0


def test_a_group_that_cannot_be_kept_loses_its_access(path, monkeypatch):
    path.touch()
    path.chmod(0o660)
    real = Path.stat

    def in_another_group(file, **options):
        found = list(real(file, **options))
        found[stat.ST_GID] += file == path
        return os.stat_result(found)

    def refuse(*arguments):
        raise PermissionError

    res = st.load(FOLDER / "v1-areas.spreg")
    monkeypatch.setattr(Path, "stat", in_another_group)
    monkeypatch.setattr(os, "chown", refuse)
    res.save(path)
    assert stat.S_IMODE(real(path).st_mode) == 0o600


def test_a_new_file_follows_the_umask(path):
    path.with_name("plain").touch()
    st.load(FOLDER / "v1-areas.spreg").save(path)
    assert path.stat().st_mode == path.with_name("plain").stat().st_mode
