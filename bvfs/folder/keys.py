"""An encrypted vault's key, by a passphrase from BVFS_PASSPHRASE or from the terminal."""

import errno
import getpass
import os
import sys

from bvfs.model.errors import BvfsError

# So a command asks once, and a daemon, which has no terminal, inherits the answer.
_unlocked: dict[str, bytes] = {}


def new_key() -> str:
    """A random key, wrapped for a vault's settings."""
    from bvfs.content.cipher import new_wrapped_key, unwrap_key

    passphrase = _passphrase("New passphrase: ")
    if _passphrase("The same again: ") != passphrase:
        raise BvfsError(errno.EINVAL, "The two passphrases differ", "Try again")
    wrapped = new_wrapped_key(passphrase)
    _unlocked[wrapped] = unwrap_key(wrapped, passphrase)
    return wrapped


def unlock(wrapped: str | None) -> bytes | None:
    """The key inside `VaultSettings.key`, or None for a vault that is not encrypted."""
    if wrapped is None:
        return None
    if wrapped not in _unlocked:
        from bvfs.content.cipher import unwrap_key

        _unlocked[wrapped] = unwrap_key(wrapped, _passphrase("Passphrase: "))
    return _unlocked[wrapped]


def remember(wrapped: str, key: bytes) -> None:
    """For a process whose parent has unlocked the key."""
    _unlocked[wrapped] = key


def _passphrase(prompt: str) -> str:
    passphrase = os.environ.get("BVFS_PASSPHRASE")
    if not passphrase and sys.stdin and sys.stdin.isatty():
        passphrase = getpass.getpass(prompt)
    if not passphrase:
        next_step = "Set BVFS_PASSPHRASE, or type it on a terminal"
        raise BvfsError(errno.ENOKEY, "An encrypted vault needs a passphrase", next_step)
    return passphrase
