import json
import os
from pathlib import Path

import pytest
import torch

from .files import Terminal

ROOT = Path(__file__).parent.parent
SHARED = Path(os.environ.get("TORCHMIX_DATA", ROOT.parent / "shared"))

if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)


class Shared:
    """The real data sets and the values that R computes on them."""

    root = SHARED

    def data(self, name):
        return SHARED / "data" / name

    def reference(self, name):
        return json.loads((SHARED / "reference" / f"{name}.json").read_text())


@pytest.fixture(scope="session")
def shared():
    if not (SHARED / "data").is_dir():
        pytest.skip(f"needs the real data sets in {SHARED} (set TORCHMIX_DATA)")
    return Shared()


@pytest.fixture
def terminal(capsys):
    return Terminal(capsys)


@pytest.fixture
def in_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    report = yield
    if report.skipped and os.environ.get("CI") and not item.get_closest_marker("cuda"):
        report.outcome = "failed"
        report.longrepr = f"Only CUDA tests may skip in CI: {report.longrepr}"
    return report
