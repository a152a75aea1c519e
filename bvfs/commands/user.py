"""Who a command acts as, when it makes or copies files."""

import re
from pathlib import Path

from bvfs.commands.copy_report import this_user
from bvfs.namespace.plans.saving import Creator


def this_creator() -> Creator:
    # `os.umask` reads it only by setting it, which other threads would feel.
    [digits] = re.findall(rb"^Umask:\s*(\d+)", Path("/proc/self/status").read_bytes(), re.M)
    return Creator(this_user(), int(digits, 8))
