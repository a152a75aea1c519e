"""Who a change is credited to."""

import os
import pwd
from functools import lru_cache


@lru_cache(1024)
def author_of(uid: int) -> str:
    try:
        return os.fsencode(pwd.getpwuid(uid).pw_name).decode(errors="replace")
    except KeyError:
        return str(uid)
