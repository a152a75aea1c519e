"""Waiting for a mount that may never answer, because its process is stopped or stuck."""

import errno
import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

from bvfs.model.errors import BvfsError
from bvfs.model.text import shown

T = TypeVar("T")
LOOK_SECONDS = 0.5
PROBE_SECONDS = 2
_QUIET_SECONDS = 3
_NEXT_STEP = "If its process was stopped, let it go on with `kill -CONT`"
_deadline = ContextVar("deadline", default=math.inf)


class NoAnswer(BvfsError):
    def __init__(self, who: str) -> None:
        super().__init__(errno.ETIMEDOUT, f"{who} did not answer within the time-out", _NEXT_STEP)


@contextmanager
def giving_up_after(timeout: float | None) -> Iterator[None]:
    """Once that time is up, a wait for something that shows no sign of life raises NoAnswer."""
    token = _deadline.set(math.inf if timeout is None else time.monotonic() + timeout)
    try:
        yield
    finally:
        _deadline.reset(token)


class Silence:
    """One wait. Long work is no fault, so `is_alive` is asked, and may take PROBE_SECONDS."""

    def __init__(self, who: Callable[[], str], is_alive: Callable[[], bool]) -> None:
        self._who, self._is_alive = who, is_alive
        self._ask_at = time.monotonic() + _QUIET_SECONDS

    def go_on(self) -> None:
        """Call this after each LOOK_SECONDS in which nothing came."""
        if time.monotonic() < min(self._ask_at, _deadline.get()):
            return
        if self._is_alive():
            self._ask_at = time.monotonic() + _QUIET_SECONDS
        elif time.monotonic() >= _deadline.get():
            raise NoAnswer(self._who())
        else:
            import logging

            self._ask_at = math.inf
            form = "bvfs: %s does not answer; still waiting. %s."
            logging.getLogger(__name__).warning(form, self._who(), _NEXT_STEP)


def touching(path: bytes, call: Callable[[bytes], T]) -> T:
    """Make a system call that may wait on a mount. It takes a thread, since no signal ends it."""
    results: list[T] = []
    errors: list[Exception] = []

    def run() -> None:
        try:
            results.append(call(path))
        except Exception as error:
            errors.append(error)

    def has_ended(seconds: float = PROBE_SECONDS) -> bool:
        thread.join(seconds)
        return not thread.is_alive()

    thread = threading.Thread(target=run, daemon=True)
    thread.start()
    silence = Silence(lambda: f"The file system at {shown(path)}", has_ended)
    while not has_ended(LOOK_SECONDS):
        silence.go_on()
    if errors:
        raise errors[0]
    return results[0]
