"""The secrets of tokens, links and sessions. Only their hashes are stored.

Each names its tenant, so that even looking it up happens under row-level security.
"""

import hashlib
import re
import secrets
from uuid import UUID


def new(kind: str, tenant: UUID, seed: bytes | None = None) -> str:
    """A `seed` is 32 bytes that nobody can guess."""
    return f"{kind}_{tenant.hex}_{(seed or secrets.token_bytes(32)).hex()}"


def tenant_of(kind: str, secret: str) -> UUID | None:
    """None if it is not even of this form."""
    parts = re.fullmatch(rf"{kind}_([0-9a-f]{{32}})_[0-9a-f]{{64}}", secret)
    return UUID(parts[1]) if parts else None


def hashed(secret: str) -> bytes:
    # 256 random bits need no slow hash.
    return hashlib.sha256(secret.encode()).digest()
