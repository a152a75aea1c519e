"""Compiles bvfs/mount/channel.c, for a wheel and for an editable install."""

import os
import shlex
import subprocess
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_LIBRARY = "bvfs/mount/libchannel.so.1"


class CompileChannel(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        built = Path(self.root, f"{_LIBRARY}.{os.getpid()}")
        compiler = shlex.split(os.environ.get("CC", "cc"))
        flags = "-O2", "-Wall", "-shared", "-fPIC", "-o", built
        subprocess.run([*compiler, *flags, "bvfs/mount/channel.c"], cwd=self.root, check=True)
        built.replace(Path(self.root, _LIBRARY))  # A running mount keeps the old file.
        platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
        build_data.update(pure_python=False, tag=f"py3-none-{platform}")
        build_data["artifacts"].append(f"/{_LIBRARY}")
