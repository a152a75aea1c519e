"""A private mount namespace, where a test can have a /dev of its own and leave the real one be."""

import subprocess
from contextlib import contextmanager

from tests.mounts import require_programs, require_root, run


@contextmanager
def mount_namespace():
    """Yields the words that run a command inside it."""
    require_root()
    require_programs("unshare", "nsenter")
    command = ["unshare", "--mount", "--propagation", "private", "sh", "-c", "echo ready; exec cat"]
    holder = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    try:
        assert holder.stdout.readline() == b"ready\n"
        inside = ("nsenter", "--mount", "--target", holder.pid)
        # Its copies of other tests' mounts would keep their daemons from ending.
        run(*inside, "umount", "--all", "--lazy", "--types", "fuse.bvfs", check=False)
        yield inside
    finally:
        holder.kill()
        holder.communicate()
