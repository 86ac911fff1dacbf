"""A real Dask cluster, on loopback, gives what one process does."""

import os
from dataclasses import dataclass
from pathlib import Path

import dask.dataframe as dd
import joblib
import pytest
from distributed import Client, LocalCluster
from libpysal.graph import Graph
from support import close
from test_geostatistical import XY, sites

import spreg_tidy as st

pytestmark = [pytest.mark.xdist_group("dask"), pytest.mark.filterwarnings("ignore::spreg_tidy.SpregTidyWarning")]
BOTH = [".fitted", ".se_fit"]


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        yield client


def fatal_once(flag):
    """BP, except that the first worker to run it dies."""
    parent = os.getpid()

    @dataclass(frozen=True)
    class Fatal(st.predictors.BP):
        def rule(self, task):
            if os.getpid() != parent and not Path(flag).exists():
                Path(flag).touch()
                os._exit(1)
            return task.expectation()

    return Fatal()


@pytest.mark.slow
def test_lazy_augment_survives_a_worker(client, tmp_path):
    data = sites(500)
    res = st.PointLM.from_formula("y ~ x + g", data[:200], **XY).fit()
    lazy = st.augment(res, dd.from_pandas(data[200:], npartitions=6), fatal_once(tmp_path / "died"), se_fit=True)
    assert isinstance(lazy, dd.DataFrame) and not (tmp_path / "died").exists()
    close(lazy.compute()[BOTH], res.augment(data[200:], se_fit=True)[BOTH], 1e-12)
    assert (tmp_path / "died").exists()


@pytest.mark.slow
def test_folds_and_blocks_run_through_joblib(client, tmp_path):
    model, blocks = st.PointLM.from_formula("y ~ x", sites(200), **XY), st.LocalIndex(groups=4)
    res = model.fit(approximation=blocks)
    expected = model.cross_validate(4).predictions[BOTH]
    client.wait_for_workers(2)  # with one, joblib stays in this process
    with joblib.parallel_config(backend="dask"):
        close(model.cross_validate(4, fatal_once(tmp_path / "died")).predictions[BOTH], expected, 1e-12)
        client.wait_for_workers(2)
        close(model.fit(approximation=blocks).spcov, res.spcov, 1e-12)
    assert (tmp_path / "died").exists()


def test_joint_predictors_on_a_graph_are_refused(columbus):
    frame = columbus.drop(columns="geometry")
    res = st.SAR.from_formula("CRIME ~ INC", frame[:44], Graph.build_contiguity(columbus)).fit()
    lazy = dd.from_pandas(frame[44:], npartitions=2)
    close(res.augment(lazy, "KP2").compute(scheduler="threads")[".fitted"], res.predict(frame[44:], "KP2"))
    with pytest.raises(st.SpregTidyError, match="one-at-a-time"):
        res.augment(lazy)
