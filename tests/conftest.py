import os

# Tests run side by side on small matrices, where BLAS threads only get in each other's way.
for variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS"):
    os.environ.setdefault(variable, "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest  # noqa: E402
from hypothesis import HealthCheck, settings  # noqa: E402

from spreg_tidy import datasets  # noqa: E402

settings.register_profile(
    "quick", max_examples=20, derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("quick")


@pytest.fixture
def columbus():
    return datasets.load("columbus")


@pytest.fixture
def baltimore():
    return datasets.load("baltimore")


@pytest.fixture(params=["solves", "large-data paths"])
def both_paths(request, monkeypatch):
    """Run a small problem also through the code that only large ones reach."""
    if request.param != "solves":
        monkeypatch.setattr("spreg_tidy.linalg.inverse.FEW", 0)
        monkeypatch.setattr("spreg_tidy.linalg.inverse.KEPT_SIZES", range(0))
        monkeypatch.setattr("spreg_tidy.fields.sparse.DENSE_COMBINATIONS", 0)
        monkeypatch.setattr("spreg_tidy.fields.windows.BUDGET", 300)
