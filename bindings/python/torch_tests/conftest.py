"""The tests that need torch. `.ci/torch` runs them."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest
from harness import Sandbox

os.environ["GLOO_SOCKET_IFNAME"] = "lo"


@pytest.fixture
def sandbox(tmp_path: Path) -> Iterator[Sandbox]:
    sandbox = Sandbox(tmp_path)
    yield sandbox
    sandbox.stop()
