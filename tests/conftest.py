import gc
import os
import shutil
from pathlib import Path

import matplotlib
import pytest
import torch
from hypothesis import HealthCheck, settings
from matplotlib.layout_engine import ConstrainedLayoutEngine

import torchstock as ts
from tests.support.stocks import EXAMPLE

os.environ["OMP_NUM_THREADS"] = "1"
os.environ.setdefault("TORCHSTOCK_CACHE", str(Path(__file__).resolve().parents[1] / ".pytest_cache" / "kernels"))
torch.set_num_threads(1)
matplotlib.use("agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # The longest file starts first, so that no worker is left alone with it at the end.
    items.sort(key=lambda item: item.path.name != "test_docs.py")


def pytest_collection_finish():
    # The imports leave a million objects, which every full collection would otherwise visit.
    gc.freeze()
    gc.set_threshold(20_000)


def pytest_runtest_setup(item):
    if item.get_closest_marker("cuda") and not torch.cuda.is_available():
        pytest.skip("there is no CUDA GPU")


@pytest.fixture
def quick_plots(monkeypatch):
    """Plots are drawn but not laid out, which is half of their cost."""
    monkeypatch.setattr(ConstrainedLayoutEngine, "execute", lambda *_: None)


@pytest.fixture(scope="session")
def reference():
    folder = Path(os.environ.get("TORCHSTOCK_REFERENCE") or Path(__file__).resolve().parents[2] / "shared/reference")
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("TORCHSTOCK_REQUIRE_REFERENCE") else pytest.skip
        stop(f"the reference results are not at {folder}; set TORCHSTOCK_REFERENCE")
    return folder


@pytest.fixture(scope="session")
def cases(reference):
    """Small made-up inputs with their right answers."""
    return reference.parent / "cases"


@pytest.fixture(scope="session")
def example_fit():
    return ts.fit(ts.SAM(ts.read_stock(EXAMPLE)))


@pytest.fixture
def folder(tmp_path):
    """A copy of the bundled stock to damage."""
    return Path(shutil.copytree(EXAMPLE, tmp_path / "stock"))
