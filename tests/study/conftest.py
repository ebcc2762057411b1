import shutil
from pathlib import Path

import pytest

from tests.study.clusters import Cluster

CASES = Path(__file__).parents[2] / "cases"


@pytest.fixture(scope="package")
def started_cluster(tmp_path_factory):
    cluster = Cluster(tmp_path_factory.mktemp("cluster"))
    try:
        cluster.add_worker(threads=2)
        yield cluster
    finally:
        cluster.close()


@pytest.fixture
def cluster(started_cluster):
    started_cluster.close_gate()
    yield started_cluster
    started_cluster.open_gate()


@pytest.fixture
def write_study(tmp_path):
    """Writes a study into a folder that also holds two_bus.m."""
    shutil.copy(CASES / "two_bus.m", tmp_path)

    def write(text):
        path = tmp_path / "study.toml"
        path.write_text(text, encoding="utf-8")
        return path

    return write
