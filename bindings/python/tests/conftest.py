"""A test that takes `w` runs in a process of its own, as rank 0 of a job with two idle ranks."""

import inspect
import multiprocessing
from collections.abc import Iterator
from pathlib import Path

import pytest
from harness import PATIENCE, Sandbox


@pytest.fixture
def sandbox(tmp_path: Path) -> Iterator[Sandbox]:
    sandbox = Sandbox(tmp_path)
    yield sandbox
    sandbox.stop()


@pytest.fixture
def w(sandbox: Sandbox, request: pytest.FixtureRequest) -> Sandbox:
    flags = " ".join(mark.args[0] for mark in request.node.iter_markers("flags"))
    sandbox.start(f"-n 2 --interval 0 {flags}", "sleep", "1000")
    return sandbox


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem: pytest.Function) -> bool | None:
    sandbox = pyfuncitem.funcargs.get("w")
    if not isinstance(sandbox, Sandbox):
        return None
    names = inspect.signature(pyfuncitem.obj).parameters
    arguments = {name: pyfuncitem.funcargs[name] for name in names}
    process = multiprocessing.get_context("fork").Process(
        target=lambda: pyfuncitem.obj(**arguments | {"w": sandbox.attach(0)})
    )
    process.start()
    process.join(PATIENCE)
    process.kill()
    if process.exitcode != 0:
        pytest.fail(f"the worker's exit code is {process.exitcode}", pytrace=False)
    return True
