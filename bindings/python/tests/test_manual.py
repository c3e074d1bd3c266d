"""The heat example and the tutorial, as a reader would run them."""

import re
import sys

from harness import REPOSITORY, Sandbox, wait_until

import checkpointd


def test_heat_gives_the_same_bits_with_and_without_kills(sandbox: Sandbox) -> None:
    heat = [sys.executable, str(REPOSITORY / "examples/heat/heat.py"), "--size=200"]

    def step(rank: int) -> int:
        return checkpointd.open(sandbox.directory).snapshot()[rank].step or 0

    def kill_under_way(rank: int) -> None:
        # The workers run in lock-step, so this also waits for the last one killed.
        before = step(rank)
        wait_until("the job advances", lambda: step(rank) > before + 100)
        sandbox.output("ctl", "kill", str(rank))

    sandbox.start("-n 3", *heat, "--steps=1000000000")
    for rank in (1, 0, 2, 1):
        kill_under_way(rank)
    sandbox.stop()

    steps = f"--steps={step(0) + 100}"
    killed = sandbox.run("-n 2 --resize", *heat, steps)
    assert re.search(r"mean temperature [1-9].*SHA-256", killed)
    assert killed == sandbox.run("-n 2 --dir calm", *heat, steps)
    assert killed.split()[-1] == sandbox.run("-n 1 --dir alone", *heat, steps).split()[-1]


def test_the_tutorial(sandbox: Sandbox) -> None:
    """Saves each program under the name in its first line, and types each command."""
    tutorial = (REPOSITORY / "docs/tutorial.md").read_text()
    logs = ""
    for language, block in re.findall(r"```(\w+)\n(.*?)```", tutorial, re.DOTALL):
        if language == "python":
            (sandbox.folder / block.split()[1]).write_text(block)
            continue
        for exchange in re.split(r"^\$ ", block, flags=re.MULTILINE)[1:]:
            command, *shown = exchange.splitlines()
            done = sandbox.call("sh", "-c", command)
            assert done.returncode == (124 if command.startswith("timeout") else 0), done.stderr
            # A worker that is killed as it exits prints its line again.
            assert set(done.stdout.splitlines()) == set(shown), command
            logs += done.stderr
    assert "killed by SIGKILL" in logs and "resum" in logs
