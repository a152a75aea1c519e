"""Authenticated encryption, and the wrapping of a vault's key by its passphrase."""

import errno
import os
import unicodedata

from blake3 import blake3
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from bvfs.model.errors import BvfsError

_KEY_BYTES, _NONCE_BYTES, _TAG_BYTES, _SALT_BYTES = 32, 12, 16, 16
_WRAPPED_LABEL = b"key"
# The cost is a power of two, and the memory is that many KiB.
_SCRYPT_COST, _HIGHEST_COST, _SCRYPT_BLOCK, _SCRYPT_LANES = 16, 20, 8, 2


class Cipher:
    """AES-256-GCM, safe in any thread.

    Each label has a key of its own, so random nonces never come near their limit, and nothing
    opens under another label than it was sealed with.
    """

    def __init__(self, key: bytes) -> None:
        self._key = key

    def encrypt(self, data: bytes | memoryview, label: bytes) -> bytes:
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._for(label).encrypt(nonce, data, None)

    def decrypt(self, sealed: bytes | memoryview, label: bytes) -> bytes | None:
        """None if the bytes, the label or the key differ."""
        if len(sealed) < _NONCE_BYTES + _TAG_BYTES:
            return None
        view = memoryview(sealed)
        try:
            return self._for(label).decrypt(view[:_NONCE_BYTES], view[_NONCE_BYTES:], None)
        except InvalidTag:
            return None

    def _for(self, label: bytes) -> AESGCM:
        return AESGCM(blake3(label, key=self._key).digest())


def new_wrapped_key(passphrase: str) -> str:
    """A random key that only the passphrase opens, as `scrypt:COST:SALT:SEALED`."""
    return wrap_key(os.urandom(_KEY_BYTES), passphrase)


def wrap_key(key: bytes, passphrase: str) -> str:
    salt = os.urandom(_SALT_BYTES)
    wrapper = _wrapper(passphrase, salt, _SCRYPT_COST)
    sealed = wrapper.encrypt(key, _WRAPPED_LABEL)
    return f"scrypt:{_SCRYPT_COST}:{salt.hex()}:{sealed.hex()}"


def unwrap_key(wrapped: str, passphrase: str) -> bytes:
    try:
        method, cost, salt, sealed = wrapped.split(":")
        if method != "scrypt" or not 0 < int(cost) <= _HIGHEST_COST:
            raise ValueError(method)
        wrapper = _wrapper(passphrase, bytes.fromhex(salt), int(cost))
        key = wrapper.decrypt(bytes.fromhex(sealed), _WRAPPED_LABEL)
    except ValueError:
        cause = "The key in the vault's settings is damaged"
        raise BvfsError(errno.EINVAL, cause, "Run `bvfs recover` to use the store's copy") from None
    if key is None:
        next_step = "Type it again, or correct BVFS_PASSPHRASE"
        raise BvfsError(errno.EKEYREJECTED, "The passphrase is wrong", next_step)
    return key


def _wrapper(passphrase: str, salt: bytes, cost: int) -> Cipher:
    # Keyboards differ in how they compose an accented letter.
    typed = unicodedata.normalize("NFC", passphrase).encode(errors="surrogateescape")
    return Cipher(Scrypt(salt, _KEY_BYTES, 1 << cost, _SCRYPT_BLOCK, _SCRYPT_LANES).derive(typed))
