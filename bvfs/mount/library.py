"""The compiled part. `bvfs doctor` tries it even where pyfuse3 does not load."""

import ctypes
import errno

from bvfs.model.errors import BvfsError
from bvfs.mount import LIBRARY


def load_library() -> ctypes.CDLL:
    try:
        return ctypes.CDLL(LIBRARY)
    except OSError as error:
        cause = f"The compiled part of bvfs does not load: {error}"
        raise BvfsError(errno.ENOEXEC, cause, "Install bvfs again") from None
