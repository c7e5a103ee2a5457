import os
import shutil
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from support.containers import buildable_checkout
from support.processes import Fleet

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

PUBLIC_DATA = Path(__file__).parents[2] / "shared" / "data"


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """CI provides everything that a test can need, so there a skip is a failure."""
    report = yield
    if report.skipped and os.environ.get("QCONSENSUS_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"skipped in CI: {report.longrepr}"
    return report


def pytest_ignore_collect(collection_path, config):
    """The tests of training import torch, which a run that leaves them out should not pay for."""
    if collection_path.name.startswith("test_training"):
        if "torch" not in config.option.markexpr.replace("not torch", ""):
            return True
        pytest.importorskip("torch")
    return None


@pytest.fixture
def data():
    if not PUBLIC_DATA.is_dir():
        pytest.skip("needs the public data in ../shared/data")
    return PUBLIC_DATA


@pytest.fixture
def fleet(tmp_path):
    """Starts commands in a scratch folder, and ends whatever is left of them."""
    with Fleet(tmp_path) as started:
        yield started


@pytest.fixture(scope="session")
def buildable(tmp_path_factory):
    return buildable_checkout(tmp_path_factory)


@pytest.fixture
def write(tmp_path):
    def write(content, name="file.txt"):
        path = tmp_path / name
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return path

    return write


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="needs playwright and Chromium")
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if not program:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(
            executable_path=program,
            args=["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"],
        )
