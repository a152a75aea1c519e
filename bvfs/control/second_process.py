"""Holding a vault in a child of the command, so that the two do not share the GIL."""

import gc
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from bvfs.folder import keys
from bvfs.folder.layout import VaultFolder
from bvfs.model import heap
from bvfs.model.errors import BvfsError, explained


@contextmanager
def hosting_apart(folder: VaultFolder, key: Callable[[], bytes | None]) -> Iterator[None]:
    """Like `hosting`, for a command that syncs its own work. The child dies with the command.

    If the child cannot take the vault up, nobody holds it, and a session finds out why by itself.
    """
    words = [sys.executable, "-P", "-m", __name__, os.fspath(folder.path)]
    pipe = subprocess.PIPE
    # Ctrl-C is for the command, which then ends the child in good order.
    with subprocess.Popen(words, bufsize=0, stdin=pipe, stdout=pipe, process_group=0) as child:
        assert child.stdin and child.stdout
        line = (key() or b"").hex().encode() + b"\n"
        with suppress(BrokenPipeError):
            child.stdin.write(line)
        child.stdout.readline()
        try:
            yield
        finally:
            with suppress(BrokenPipeError):
                child.stdin.write(b"\n")
            child.wait()


def _hold(folder: VaultFolder) -> None:
    from bvfs.control.host import hosting

    if not (line := os.read(0, 1024)):
        return
    if wrapped := folder.settings().key:
        keys.remember(wrapped, bytes.fromhex(line.decode()))
    gc.freeze()
    heap.tune()
    done, is_ready = threading.Event(), False

    def follow_the_command() -> None:
        while os.read(0, 1):
            done.set()
        os._exit(1)

    threading.Thread(target=follow_the_command, daemon=True).start()
    try:
        with hosting(folder):
            is_ready = bool(os.write(1, b"\n"))
            done.wait()
    except (BvfsError, OSError) as error:
        if is_ready:
            print(f"bvfs: {explained(error)}", file=sys.stderr)


if __name__ == "__main__":
    _hold(VaultFolder(Path(sys.argv[1])))
