"""The tests that need torch. `.ci/torch` runs them."""

import os
from collections.abc import Iterator
from pathlib import Path

import pytest
from harness import Sandbox

os.environ["GLOO_SOCKET_IFNAME"] = "lo"


@pytest.fixture(scope="session", autouse=True)
def remove_openmp_leftovers() -> Iterator[None]:
    """LLVM's OpenMP keeps a file for each process, and one that is killed leaves it behind."""

    def files() -> set[Path]:
        return set(Path("/dev/shm").glob(f"__KMP_REGISTERED_LIB_*_{os.getuid()}"))

    before = files()
    yield
    for file in files() - before:
        pid = file.name.split("_")[-2]
        if not Path("/proc", pid).exists():
            file.unlink(missing_ok=True)


@pytest.fixture
def sandbox(tmp_path: Path) -> Iterator[Sandbox]:
    sandbox = Sandbox(tmp_path)
    yield sandbox
    sandbox.stop()
