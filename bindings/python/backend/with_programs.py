"""The build backend: maturin's, with `checkpointd` and `ctl` added to the wheel.

maturin packs either a module or programs, so it runs twice here and the wheels are merged. The
programs are executables of their own: they start without an interpreter, keep their signals and
their one thread, and cost a worker that imports the module nothing.
"""

import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import maturin
from maturin import (
    build_sdist,
    get_requires_for_build_editable,
    get_requires_for_build_sdist,
    get_requires_for_build_wheel,
    prepare_metadata_for_build_editable,
    prepare_metadata_for_build_wheel,
)

__all__ = [
    "build_editable",
    "build_sdist",
    "build_wheel",
    "get_requires_for_build_editable",
    "get_requires_for_build_sdist",
    "get_requires_for_build_wheel",
    "prepare_metadata_for_build_editable",
    "prepare_metadata_for_build_wheel",
]

Settings = Mapping[str, Any] | None

PROGRAMS = ["checkpointd", "ctl"]
# With the feature in both builds, the crates that they share are compiled once.
MODULE_FLAGS = ["--features", "programs"]
PROGRAM_FLAGS = [*MODULE_FLAGS, "--no-default-features", "--bindings", "bin"]

# Else maturin warns that pip will not use it.
os.environ["MATURIN_NO_MISSING_BUILD_BACKEND_WARNING"] = "1"


def build_wheel(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    settings = with_flags(config_settings, MODULE_FLAGS)
    name = maturin.build_wheel(wheel_directory, settings, metadata_directory)
    add_programs(Path(wheel_directory, name), config_settings)
    return name


def build_editable(
    wheel_directory: str, config_settings: Settings = None, metadata_directory: str | None = None
) -> str:
    settings = with_flags(config_settings, MODULE_FLAGS)
    name = maturin.build_editable(wheel_directory, settings, metadata_directory)
    add_programs(Path(wheel_directory, name), config_settings)
    return name


def with_flags(settings: Settings, flags: list[str]) -> Settings:
    return {"maturin.build-args": [*flags, *maturin.get_maturin_pep517_args(settings)]}


def add_programs(wheel: Path, settings: Settings) -> None:
    with tempfile.TemporaryDirectory(dir=wheel.parent) as scratch:
        name = maturin.build_wheel(scratch, with_flags(settings, PROGRAM_FLAGS))
        merged = Path(scratch, "merged")
        with (
            ZipFile(wheel) as module,
            ZipFile(Path(scratch, name)) as programs,
            ZipFile(merged, "w") as target,
        ):
            merge(module, programs, target)
        merged.replace(wheel)


def merge(module: ZipFile, programs: ZipFile, target: ZipFile) -> None:
    """Writes the scripts of `programs` and all of `module`, under one RECORD."""
    [record] = [name for name in module.namelist() if name.endswith(".dist-info/RECORD")]
    release = record.removesuffix(".dist-info/RECORD")
    scripts = [f"{release}.data/scripts/{program}" for program in PROGRAMS]
    for name in scripts:
        target.writestr(programs.getinfo(name), programs.read(name))

    lines = programs.read(record).decode().splitlines(keepends=True)
    lines_of_scripts = "".join(line for line in lines if line.split(",")[0] in scripts)
    for entry in module.infolist():
        content = module.read(entry)
        if entry.filename == record:
            content = lines_of_scripts.encode() + content
        target.writestr(entry, content)
