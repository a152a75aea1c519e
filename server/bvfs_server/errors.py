"""The server's own refusals. Front ends choose a status by the errno."""

import errno

from bvfs.model.errors import BvfsError, PlainError
from bvfs.model.text import shown
from bvfs.model.units import format_size

_SEND_LESS = "Send less at once"
_LOG_IN = "Get a new token, and run `bvfs login`"


class Unauthenticated(PlainError):
    def __init__(self, cause: str = "The token is wrong, expired or revoked") -> None:
        super().__init__(errno.EKEYREJECTED, cause, hint=_LOG_IN)


class Forbidden(PlainError):
    def __init__(
        self, cause: str, next_step: str = "Ask an owner of the space", hint: str = ""
    ) -> None:
        super().__init__(errno.EACCES, cause, next_step, hint=hint)


class NotInSpace(Forbidden):
    """Also the answer for a space that does not exist."""

    def __init__(self, name: str) -> None:
        cause = f"You are not a member of a space named '{shown(name[:100])}'"
        next_step = "Have one of its owners add you"
        super().__init__(cause, next_step, hint=f"{next_step}. `bvfs space list` shows your spaces")


class FirstSpaceOnly(Forbidden):
    def __init__(self) -> None:
        cause = "This token is from before there were spaces, and reaches only the first"
        super().__init__(cause, "Get a new token", hint=_LOG_IN)


class NotFound(PlainError):
    """Also the answer for what another tenant has."""

    def __init__(self, what: str, next_step: str = "", *, detail: str = "", hint: str = "") -> None:
        super().__init__(errno.ENOENT, f"There is no {what}", next_step, detail=detail, hint=hint)


class Invalid(PlainError):
    def __init__(self, cause: str, next_step: str = "", hint: str = "") -> None:
        super().__init__(errno.EINVAL, cause, next_step, hint=hint)


class Misuse(BvfsError):
    """What is invalid, in the terms of programs or of operators."""

    def __init__(self, cause: str, next_step: str = "") -> None:
        super().__init__(errno.EINVAL, cause, next_step)


class TooLarge(PlainError):
    def __init__(self, what: str, limit: int | str, next_step: str = _SEND_LESS) -> None:
        super().__init__(errno.E2BIG, f"{what} is over the limit of {limit}", next_step)


class OverQuota(PlainError):
    def __init__(self, quota: int) -> None:
        cause = f"The organisation's quota of {format_size(quota)} has no room for this"
        hint = "Prune and run `bvfs gc`, or ask for a larger quota"
        super().__init__(errno.EDQUOT, cause, "Ask for a larger quota", hint=hint)


class Busy(PlainError):
    def __init__(self) -> None:
        super().__init__(errno.EBUSY, "The server is already at work on this", "Try again later")


class OutOfStep(BvfsError):
    def __init__(self, cause: str) -> None:
        super().__init__(errno.ESTALE, cause, "Mount again")


def require_at_most(limit: int, count: int, what: str, next_step: str = _SEND_LESS) -> None:
    if count > limit:
        raise TooLarge(f"The number of {what}", limit, next_step)


class TooOften(PlainError):
    def __init__(self, what: str, seconds: int) -> None:
        super().__init__(errno.EUSERS, f"There were too many {what}", f"Try again in {seconds} s")
        self.seconds = seconds


class Unavailable(BvfsError):
    """A fault that may pass. The request may or may not have taken effect."""

    def __init__(self, engine: str, why: str, next_step: str = "Check that it runs") -> None:
        super().__init__(errno.EAGAIN, f"{engine} is unavailable: {why}", next_step)
