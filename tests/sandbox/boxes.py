"""Mounts for sandboxes. They lie outside /tmp, which a sandbox would hide along with all in it."""

import json
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

from tests.conftest import XDG_FOLDERS
from tests.mounts import Mount, require_programs, run


@contextmanager
def home_folder():
    require_programs("bwrap")
    path = Path(tempfile.mkdtemp(prefix="bvfs-", dir="/var/tmp")).resolve()
    path.chmod(0o755)
    try:
        yield path
    finally:
        run("rm", "-rf", "--one-file-system", path, check=False)


def mount_in(home, prefix=()):
    env = {"HOME": home, **{f"XDG_{name}": None for name in XDG_FOLDERS}}
    return Mount(home / "project", home / "vault", env=env, prefix=prefix)


def shell(mount, script, *arguments, at="", env=None, check=True):
    """As the mount's user, in a folder of the mount. `bvfs` is this tree's."""
    start = f'cd "$0"; bvfs() {{ {sys.executable} -m bvfs "$@"; }}; '
    command = *mount.prefix, "sh", "-ec", start + script, mount.path / at, *arguments
    return run(*command, env={**(mount.env or {}), **(env or {})}, check=check)


def sandboxed(mount, script, *flags, **options):
    """Run a script in a sandbox. The result has `output`, the script's, and `report`."""
    words = "--sandbox", "--json", *flags, "--", "sh", "-ec", script
    done = shell(mount, 'bvfs exec "$@"', *words, **options)
    *lines, last = done.stdout.splitlines() or ["null"]
    done.output, done.report = "\n".join(lines), json.loads(last)
    return done
