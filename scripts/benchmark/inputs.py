"""What the workloads read: a real source tree and a big random file, built once."""

import os
import shutil
import sys
import sysconfig
from dataclasses import dataclass
from pathlib import Path

from benchmark.disk import MIB, home
from benchmark.processes import Failed, Finished, progress, run
from benchmark.projects import build_projects

BIG_MIB = 512
DROP_CACHES = Path("/proc/sys/vm/drop_caches")


@dataclass(frozen=True)
class Inputs:
    folder: Path  # Holds `tree/`, `tree.tar`, `big` and `projects/`.

    def shell(self, script: str, cwd: Path) -> Finished:
        """Runs a script in which $IN is the inputs' folder, and `probe` runs one of probes.py."""
        env = {
            "IN": str(self.folder),
            "PYTHON": sys.executable,
            "PROBES": str(Path(__file__).with_name("probes.py")),
        }
        if "probe " in script:
            script = f'probe() {{ "$PYTHON" -I -S "$PROBES" "$@"; }}; {script}'
        # The shell enters the folder, not Popen, so that the time limit covers a hung mount.
        return run("sh", "-c", f'cd "$0" || exit; {script}', cwd, env=env)

    def count_files(self) -> int:
        return sum(len(names) for _, _, names in os.walk(self.folder / "tree"))

    def drop_caches(self) -> None:
        """Leaves the inputs warm, so that only the file system under test is cold."""
        os.sync()
        DROP_CACHES.write_text("3")
        warm = "cat big tree.tar >/dev/null; grep -r zq_absent_qz tree; probe nothing"
        self.shell(warm, self.folder)


def require_cache_control() -> None:
    if not os.access(DROP_CACHES, os.W_OK):
        raise Failed(f"Cold workloads write to {DROP_CACHES}. Run as root, outside a container.")


def build_inputs(*, symlinks: bool = True) -> Inputs:
    """The tree is this Python's standard library and /usr/include."""
    folder = home() / ("inputs" if symlinks else "inputs-without-links")
    if not (folder / "ready").exists():
        progress(f"Building the inputs in {folder}")
        if folder.exists():
            shutil.rmtree(folder)
        skip = shutil.ignore_patterns("site-packages", "dist-packages", "__pycache__")
        sources = {"python": sysconfig.get_path("stdlib"), "include": "/usr/include"}
        for name, source in sources.items():
            shutil.copytree(source, folder / "tree" / name, symlinks=True, ignore=skip)
        if not symlinks:
            run("find", "tree", "-type", "l", "-delete", cwd=folder)
        run("tar", "cf", "tree.tar", "tree", cwd=folder)
        with (folder / "big").open("wb") as big:
            big.writelines(os.urandom(MIB) for _ in range(BIG_MIB))
        (folder / "ready").touch()
    build_projects(folder / "projects")
    return Inputs(folder)
