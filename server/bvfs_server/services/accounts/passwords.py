"""Passwords, of accounts and of links. Only their Argon2 hashes are stored."""

import secrets
import threading
from functools import cache

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

LONGEST = 1024
_HASHER = PasswordHasher()
_HASHING = threading.Semaphore(4)  # Each takes 64 MiB.


def hashed(password: str) -> str:
    with _HASHING:
        return _HASHER.hash(_encoded(password))


def matches(stored: str | None, password: str) -> bool:
    """With no hash it takes as long as with a wrong password."""
    stored = stored or _nobodys_hash()
    try:
        with _HASHING:
            return _HASHER.verify(stored, _encoded(password))
    except VerificationError:
        return False


def _encoded(password: str) -> bytes:
    return password.encode(errors="surrogatepass")


@cache
def _nobodys_hash() -> str:
    return hashed(secrets.token_hex())
