"""Aborting the connection from outside, once this process has been killed.

The kernel does that itself when the last thread has ended. But a thread that sends a notice waits
for requests, which a killed process no longer answers, and no signal ends that wait.
"""

import ctypes
import logging
import os
import subprocess
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

log = logging.getLogger(__name__)
_CONNECTIONS = "/sys/fs/fuse/connections"
_FSOPEN, _FSCONFIG, _FSMOUNT = 430, 431, 432  # The same on every architecture.
_CLOSE_ON_EXEC, _CREATE = 1, 6
# The signal comes when the thread that started it ends, while the pipe may still be held.
_SWITCH = "setpriv", "--pdeathsig", "USR1", "sh", "-c", "trap : USR1; read _; echo 1"


@contextmanager
def armed(device: str) -> Iterator[None]:
    """Enter this in the main thread."""
    with ExitStack() as stack:
        try:
            with open(_open_abort_file(device), "wb") as abort:
                switch = subprocess.Popen(
                    _SWITCH, stdin=subprocess.PIPE, stdout=abort, cwd="/", start_new_session=True
                )
            stack.enter_context(switch)
            stack.callback(switch.kill)
        except OSError as error:
            log.info("If this process is killed, its mount may need `umount -f`: %s", error)
        yield


def _open_abort_file(device: str) -> int:
    """It stands for this connection alone, even after another has got its number."""
    path = f"{device.partition(':')[2]}/abort"
    if os.path.ismount(_CONNECTIONS):
        return os.open(f"{_CONNECTIONS}/{path}", os.O_WRONLY)
    # Containers lack that mount. Root can make one that lies nowhere.
    with ExitStack() as stack:
        stack.callback(os.close, context := _call(_FSOPEN, b"fusectl", _CLOSE_ON_EXEC))
        _call(_FSCONFIG, context, _CREATE, None, None, 0)
        stack.callback(os.close, folder := _call(_FSMOUNT, context, _CLOSE_ON_EXEC, 0))
        return os.open(path, os.O_WRONLY, dir_fd=folder)


def _call(*arguments: object) -> int:
    result: int = ctypes.CDLL(None, use_errno=True).syscall(*arguments)
    if result < 0:
        raise OSError(code := ctypes.get_errno(), os.strerror(code))
    return result
