"""Where the wheel's programs are, whatever the PATH says."""

import sysconfig
from pathlib import Path


def daemon_command() -> list[str] | None:
    """The daemon that was installed with this module, or None if there is none."""
    packages = Path(__file__).parent.parent
    folders = [
        # `pip install --target`
        packages / "bin",
        # PREFIX/lib/pythonX.Y/site-packages: an environment, `--user` or `--prefix`
        packages.parent.parent.parent / "bin",
        # An editable install leaves the module in the checkout.
        Path(sysconfig.get_path("scripts")),
    ]
    for folder in folders:
        program = folder / "checkpointd"
        if program.is_file():
            return [str(program)]
    return None
