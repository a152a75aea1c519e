"""What a git repository is made of. It reads git's files itself, since running git runs its config.

The layout is that of gitrepository-layout(5), and the index's that of gitformat-index(5).
"""

import re
import struct
from collections.abc import Collection, Iterator
from enum import Enum, auto
from itertools import count

from bvfs.model.limits import CONFLICT_REFS
from bvfs.namespace.groups import GIT

BRANCHES = b"refs/heads/"
_NAME_BYTES = 100  # Of each part of a name that is made up here. Git adds `.lock` to the last.
_MOST_IN_FOLDER = 1000

_ID = rb"(?:[0-9a-f]{40}|[0-9a-f]{64})"
_OBJECT = (
    rb"objects/[0-9a-f]{2}/(?:[0-9a-f]{38}|[0-9a-f]{62})"
    rb"|objects/pack/[\w-]+-%s\.(?:pack|idx|rev|mtimes|promisor)"
    rb"|lfs/objects/[0-9a-f]{2}/[0-9a-f]{2}/[0-9a-f]{64}" % _ID
)
_REF = rb"refs/.+|reftable/.+|packed-refs|HEAD"
_CODE = rb"hooks(?:/.+)?|config|config\.worktree|commondir|info/attributes"
# A submodule's name may have slashes, so its repository ends where a known part begins.
_INNER = rb"(?:modules/.+?/)??(?:worktrees/[^/]+/)?"
_BAD_IN_NAME = re.compile(rb"[\0- \x7f~^:?*\[\\]|\.\.|@\{|(?:^|/)\.|\.lock(?=/|\Z)|\.\Z|^-")


class GitPart(Enum):
    OBJECT = auto()  # Named by its content and never changed, so two sides' can be united.
    REF = auto()  # A branch, a tag or HEAD, loose or packed.
    INDEX = auto()
    CODE = auto()  # Hooks, config, and what says where they are: they make git run programs.
    OTHER = auto()  # Reflogs, locks, caches and the like.


_PARTS = re.compile(
    _INNER + rb"(?:(?P<OBJECT>%s)|(?P<OTHER>logs/.+|(?:refs/.+|[^/]+)\.lock)|(?P<REF>%s)"
    rb"|(?P<INDEX>index|sharedindex\.%s)|(?P<CODE>%s))" % (_OBJECT, _REF, _ID, _CODE),
    re.DOTALL,
)


def split(path: bytes) -> tuple[bytes, bytes] | None:
    """The path of the `.git` that is or holds a path, and the rest. None if there is none."""
    start = (b"/" + path + b"/").find(b"/" + GIT + b"/")
    return None if start < 0 else (path[: start + len(GIT)], path[start + len(GIT) + 1 :])


def part_of(path: bytes) -> GitPart | None:
    """What the file at a path is to git, in submodules and worktrees too. None outside `.git`.

    A `.git` that is itself a file or a link chooses the repository, and with it the config.
    """
    if (found := split(path)) is None:
        return None
    if not found[1]:
        return GitPart.CODE
    match = _PARTS.fullmatch(found[1])
    return GitPart[match.lastgroup] if match and match.lastgroup else GitPart.OTHER


def is_object(path_in_repository: bytes) -> bool:
    """Whether it is one of the repository's own objects, and not a submodule's."""
    return re.fullmatch(_OBJECT, path_in_repository) is not None


def commit_in(loose_ref: bytes) -> bytes | None:
    """The id, in hex, that a loose ref holds. None if it is symbolic, or damaged."""
    match = re.fullmatch(rb"(%s)\s*" % _ID, loose_ref)
    return match[1] if match else None


def target_of(symbolic_ref: bytes) -> bytes | None:
    """The ref that a symbolic one, such as HEAD, stands for."""
    match = re.fullmatch(rb"ref:\s*(\S+)\s*", symbolic_ref)
    return match[1] if match else None


def packed_refs(text: bytes) -> dict[bytes, bytes]:
    """The id of each ref in `packed-refs`, by its whole name. A loose ref goes before it."""
    return {name: commit for commit, name in re.findall(rb"(?m)^(%s) (refs/\S+)$" % _ID, text)}


def without_packed(text: bytes, refs: Collection[bytes]) -> bytes:
    """`packed-refs` less these, and less the lines that give their tags' commits."""
    line = rb"(?m)^%s (refs/\S+)\n(?:\^.*\n)?" % _ID
    return re.sub(line, lambda match: b"" if match[1] in refs else match[0], text)


def is_branch_name(name: bytes) -> bool:
    """As `git check-ref-format --branch` decides."""
    return all(name.split(b"/")) and name not in (b"HEAD", b"@") and not _BAD_IN_NAME.search(name)


def names_for_loser(branch: bytes, label: bytes) -> Iterator[bytes]:
    """`LABEL/BRANCH`, and then others without end. Git accepts each, whatever the two are."""
    label = _plain(label)
    if is_branch_name(first := label + b"/" + branch):
        yield first
    for number in count(1):
        yield label + b"-" + _plain(branch) + (b"-%d" % number if number > 1 else b"")


def names_for_conflict(name: bytes, device: bytes) -> Iterator[bytes]:
    """`sync-conflict/DEVICE/NAME`, and then others without end."""
    for number, each in enumerate(names_for_loser(name, device)):
        yield CONFLICT_REFS + b"/" + each
        if number > _MOST_IN_FOLDER:  # A branch may have the folder's own name.
            yield CONFLICT_REFS + b"-" + each


def _plain(text: bytes) -> bytes:
    words = re.findall(r"\w+", text[:_NAME_BYTES].decode(errors="ignore"))
    return "-".join(words).encode() or b"other"


def is_free(name: bytes, taken: Collection[bytes]) -> bool:
    """A ref is a file, so `a` and `a/b` cannot both exist."""
    inside = name + b"/"
    return not any(inside.startswith(each + b"/") or each.startswith(inside) for each in taken)


def is_refresh(old_index: bytes, new_index: bytes) -> bool:
    """Whether two indexes stage the same, and differ only in what `git status` caches there."""
    return old_index == new_index or (
        (staged := _staged(old_index)) is not None and staged == _staged(new_index)
    )


def _staged(index: bytes) -> list[bytes] | None:
    """None if it cannot be read. An index does not say how long its ids are."""
    for id_bytes in 20, 32:
        try:
            return list(_index_items(index, id_bytes))
        except (ValueError, IndexError, struct.error):
            continue
    return None


def _index_items(index: bytes, id_bytes: int) -> Iterator[bytes]:
    """Each entry without its `stat` data, and each extension that is no cache."""
    signature, version, entries = struct.unpack_from(">4sII", index)
    if signature != b"DIRC" or version not in (2, 3, 4):
        raise ValueError("not an index")
    at, path = 12, b""
    for _ in range(entries):
        start, flags_at = at, at + 40 + id_bytes
        (flags,) = struct.unpack_from(">H", index, flags_at)
        at = flags_at + (4 if flags & 0x4000 else 2)
        fields = index[start + 24 : start + 28] + index[start + 40 : at]
        dropped = len(path)
        if version == 4:  # A path is given as a change to the end of the one before it.
            dropped, at = _varint(index, at)
        end = index.index(b"\0", at)
        path = path[: len(path) - dropped] + index[at:end]
        if min(len(path), 0xFFF) != flags & 0xFFF:
            raise ValueError("ids of another length")
        at = end + 1 if version == 4 else start + (end - start + 8) // 8 * 8
        yield fields + path
    while at < len(index) - id_bytes:
        name, size = struct.unpack_from(">4sI", index, at)
        if not name[:1].isupper():  # Git may ignore the others.
            yield index[at : at + 8 + size]
        at += 8 + size
    if at != len(index) - id_bytes:
        raise ValueError("cut short")


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = data[at] & 0x7F
    while data[at] & 0x80:
        at += 1
        value = (value + 1) << 7 | data[at] & 0x7F
    return value, at + 1
