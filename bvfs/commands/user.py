"""Who a command acts as, when it makes or copies files."""

import os
import re
from pathlib import Path

from bvfs.namespace.plans.saving import Creator
from bvfs.namespace.plans.states import User


def this_user() -> User:
    return User(os.geteuid(), os.getegid(), frozenset({os.getegid(), *os.getgroups()}))


def this_creator() -> Creator:
    # `os.umask` reads it only by setting it, which other threads would feel.
    [digits] = re.findall(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.M)
    return Creator(this_user(), int(digits, 8))
