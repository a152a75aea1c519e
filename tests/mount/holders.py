"""Programs that leave work with the kernel: pages in a mapping, and closes that queue."""

import subprocess
import sys
from contextlib import contextmanager

from tests.mounts import words

PAGE = 4096

# Python's own mmap keeps a copy of the descriptor.
_MAPPER = """
import ctypes, os, sys
pages, mappings, libc = int(sys.argv[1]), [], ctypes.CDLL(None)
libc.mmap.restype = ctypes.c_void_p
for path in sys.argv[2:]:
    fd = os.open(path, os.O_RDWR | os.O_CREAT, 0o600)
    os.ftruncate(fd, pages * 8192)
    mappings.append(libc.mmap(None, ctypes.c_size_t(pages * 8192), 3, 1, fd, ctypes.c_long(0)))
    os.close(fd)
print(flush=True)
for line in sys.stdin.buffer:
    for start in mappings:
        for page in range(pages):
            ctypes.memmove(start + page * 8192, line, len(line))
    print(flush=True)
"""


class Mapper:
    """It writes every other page, so that each needs a request of its own."""

    def __init__(self, process, pages):
        self.process, self._pages = process, pages

    def write(self, word):
        """Returns what each of the files then holds."""
        line = word.encode() + b"\n"
        self.process.stdin.write(line)
        self.process.stdin.flush()
        assert self.process.stdout.readline()
        return line.ljust(2 * PAGE, b"\0") * self._pages


@contextmanager
def mapping(*paths, pages=300, prefix=()):
    command = words([*prefix, sys.executable, "-IS", "-c", _MAPPER, pages, *paths])
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        try:
            assert process.stdout.readline()
            yield Mapper(process, pages)
        finally:
            process.kill()
