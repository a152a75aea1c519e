"""A Python that was built against an old libc, as conda-forge's is, lacks parts of `os`."""

import sys

from tests.mounts import run

SCRIPT = """
import os
del os.memfd_create, os.RWF_NOWAIT
from bvfs.model.disk import memory_file, read_with_neighbours
from bvfs.vault.file_clock import file_time
import bvfs.mount.daemon
fd = memory_file("test")
os.write(fd, b"some bytes")
print(read_with_neighbours(fd, 5, 5), os.get_inheritable(fd), file_time() > 0)
"""


def test_a_python_built_against_an_old_libc_reads_and_tells_the_time():
    assert run(sys.executable, "-c", SCRIPT).stdout == "b'bytes' False True\n"
