"""Finds the SeaweedFS program that `tests/clients/run.sh` installs, and tells which flags it has."""

import functools
import pathlib
import re
import shutil
import subprocess
import sys


@functools.cache
def program() -> str:
    beside_python = shutil.which("weed", path=pathlib.Path(sys.executable).parent)
    if found := shutil.which("weed") or beside_python:
        return found
    raise FileNotFoundError("SeaweedFS's `weed` is not installed: run tests/clients/run.sh first")


@functools.cache
def has_flag(subcommand: str, flag: str) -> bool:
    """conda-forge's version is older than the image in docker-compose.yml, and lacks some of its flags."""
    usage = subprocess.run([program(), subcommand, "-h"], capture_output=True, text=True)
    return flag in re.findall(r"^\s+(-[\w.]+)", usage.stdout + usage.stderr, re.MULTILINE)
