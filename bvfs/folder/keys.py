"""An encrypted vault's key, by a passphrase from BVFS_PASSPHRASE or from the terminal."""

import errno
import getpass
import os
import sys
from unicodedata import normalize

from bvfs.model.errors import BvfsError

_PRESENT, _NEW = "BVFS_PASSPHRASE", "BVFS_NEW_PASSPHRASE"
# So a command asks once, and a daemon, which has no terminal, inherits the answer.
_unlocked: dict[str, bytes] = {}


def new_key() -> str:
    """A random key, wrapped for a vault's settings."""
    from bvfs.content.cipher import new_wrapped_key, unwrap_key

    passphrase = _new_passphrase(_PRESENT)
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


def rewrapped(wrapped: str) -> str:
    """The same key under a new passphrase. It asks for both."""
    from bvfs.content.cipher import unwrap_key, wrap_key

    key = _unlocked[wrapped] = unwrap_key(wrapped, old := _passphrase("Present passphrase: "))
    passphrase = _new_passphrase(_NEW)
    if normalize("NFC", passphrase) == normalize("NFC", old):
        raise BvfsError(errno.EINVAL, "The new passphrase is the present one", "Choose another")
    return wrap_key(key, passphrase)


def _new_passphrase(variable: str) -> str:
    passphrase = _passphrase("New passphrase: ", variable)
    if _passphrase("The same again: ", variable) != passphrase:
        raise BvfsError(errno.EINVAL, "The two passphrases differ", "Try again")
    return passphrase


def _passphrase(prompt: str, variable: str = _PRESENT) -> str:
    passphrase = os.environ.get(variable)
    if not passphrase and sys.stdin and sys.stdin.isatty():
        passphrase = getpass.getpass(prompt)
    if not passphrase:
        cause = "An encrypted vault needs a passphrase"
        if variable == _NEW:
            cause = "The new passphrase is missing or empty"
        raise BvfsError(errno.ENOKEY, cause, f"Set {variable}, or type it on a terminal")
    return passphrase
