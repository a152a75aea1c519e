"""Passwords, and the secrets of tokens, links and sessions. Only their hashes are stored.

Each secret names its tenant, so that even looking it up happens under row-level security.
"""

import hashlib
import re
import secrets
import threading
from functools import cache
from uuid import UUID

from argon2 import PasswordHasher
from argon2.exceptions import VerificationError

LONGEST_PASSWORD = 1024
_HASHER = PasswordHasher()
_HASHING = threading.Semaphore(4)  # Each takes 64 MiB.


def new_secret(kind: str, tenant: UUID) -> str:
    return f"{kind}_{tenant.hex}_{secrets.token_hex(32)}"


def tenant_of(kind: str, secret: str) -> UUID | None:
    """None if it is not even of this form."""
    parts = re.fullmatch(rf"{kind}_([0-9a-f]{{32}})_[0-9a-f]{{64}}", secret)
    return UUID(parts[1]) if parts else None


def hash_secret(secret: str) -> bytes:
    # 256 random bits need no slow hash.
    return hashlib.sha256(_encoded(secret)).digest()


def hash_password(password: str) -> str:
    with _HASHING:
        return _HASHER.hash(_encoded(password))


def password_matches(stored: str | None, password: str) -> bool:
    """With no hash it takes as long as with a wrong password."""
    stored = stored or _nobodys_hash()
    try:
        with _HASHING:
            return _HASHER.verify(stored, _encoded(password))
    except VerificationError:
        return False


def _encoded(text: str) -> bytes:
    return text.encode(errors="surrogatepass")


@cache
def _nobodys_hash() -> str:
    return hash_password(secrets.token_hex())
