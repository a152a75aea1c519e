"""Work that a full disk or a full store may refuse, and that others go on without."""

import errno

from bvfs.model.errors import BvfsError

_FULL = errno.ENOSPC, errno.EDQUOT


class Shortage:
    """A context that swallows a lack of room. Afterwards it is true if there was one."""

    _met = False

    def __enter__(self) -> "Shortage":
        return self

    def __exit__(self, _kind: object, error: object, _traceback: object) -> bool:
        self._met = isinstance(error, BvfsError | OSError) and error.errno in _FULL
        return self._met

    def __bool__(self) -> bool:
        return self._met
