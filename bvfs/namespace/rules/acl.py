"""POSIX ACLs, in the form that Linux gives them as extended attributes, and their tie to modes."""

import errno
import struct

from bvfs.model.errors import BvfsError

ACCESS = b"system.posix_acl_access"
DEFAULT = b"system.posix_acl_default"

_HEADER = struct.pack("<I", 2)
_RULE = struct.Struct("<HHI")
_OWNER, _GROUP, _MASK, _OTHER = 0x01, 0x04, 0x10, 0x20

_Rules = list[tuple[int, int, int]]


def _parse(acl: bytes) -> _Rules:
    if acl[:4] == _HEADER and len(acl) % _RULE.size == len(_HEADER):
        rules = list(_RULE.iter_unpack(acl[4:]))
        if {_OWNER, _GROUP, _OTHER} <= {tag for tag, _, _ in rules}:
            return rules
    raise BvfsError(errno.EINVAL, "The value is not a POSIX ACL")


def _shifts(rules: _Rules) -> dict[int, int]:
    """The three rules that are the mode's bits, and where each lies in it."""
    masked = any(tag == _MASK for tag, _, _ in rules)
    return {_OWNER: 6, _MASK if masked else _GROUP: 3, _OTHER: 0}


def mode_of(acl: bytes) -> int:
    rules = _parse(acl)
    shifts = _shifts(rules)
    return sum((allowed & 7) << shifts[tag] for tag, allowed, _ in rules if tag in shifts)


def with_mode(acl: bytes, mode: int) -> bytes:
    rules = _parse(acl)
    shifts = _shifts(rules)
    return _HEADER + b"".join(
        _RULE.pack(tag, mode >> shifts[tag] & 7 if tag in shifts else allowed, who)
        for tag, allowed, who in rules
    )


def says_more_than_a_mode(acl: bytes) -> bool:
    return len(_parse(acl)) > 3
