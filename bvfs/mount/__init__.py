"""The pyfuse3 adapter and the daemon."""

import ctypes
from contextlib import suppress
from pathlib import Path

LIBRARY = str(Path(__file__).with_name("libchannel.so.1"))

# pyfuse3 binds its calls when it is imported, so `channel.c` must be loaded before any module here.
with suppress(OSError):  # Mounting tells of that, and unmounting needs neither.
    ctypes.CDLL(LIBRARY, ctypes.RTLD_GLOBAL)
