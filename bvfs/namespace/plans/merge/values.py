"""Merging the state of one file or folder: its content, its mode, its owner, its attributes."""

from collections.abc import Callable, Iterable
from stat import S_IFMT, S_IMODE
from typing import NamedTuple, TypeVar

from bvfs.model import limits
from bvfs.model.records import EMPTY, Content
from bvfs.namespace.history.diff import SameBytes
from bvfs.namespace.plans.states import NodeState, same_kind
from bvfs.namespace.textdiff import merge_text

T = TypeVar("T")
StoreText = Callable[[bytes], Content]


class Sides(NamedTuple):
    """What conflicts call the side that is changed, and the side that the changes come from."""

    ours: str
    theirs: str
    label: bytes  # Stands for theirs in markers and in the names of copies.


class ContentAccess(NamedTuple):
    """How a merge reaches content."""

    stream: Callable[[Content], Iterable[bytes | memoryview]]
    same: SameBytes


class MergedValue(NamedTuple):
    state: NodeState
    text: bytes | None = None  # Merged lines, not yet stored, in place of the state's content.
    conflict: str | None = None
    keep_both: bool = False  # The conflict is in content that markers cannot show.


def pick(base: T, ours: T, theirs: T) -> tuple[T, bool]:
    """The value that changed, and True; or ours and False, if both changed in different ways."""
    return (theirs, True) if ours == base else (ours, theirs in (base, ours))


class ValueMerger:
    def __init__(self, content: ContentAccess, sides: Sides) -> None:
        self._content, self.sides = content, sides

    def same(self, one: NodeState, other: NodeState) -> bool:
        """Equal in all but their times."""
        return _attributes(one) == _attributes(other) and self.same_body(one, other)

    def same_body(self, one: NodeState, other: NodeState) -> bool:
        if one.content and other.content:
            return self._content.same(one.content, other.content)
        return same_kind(one, other)

    def blend(self, base: NodeState | None, ours: NodeState, theirs: NodeState) -> MergedValue:
        """Without a base, both sides added it."""
        if self.same(theirs, base or ours):
            return MergedValue(ours)
        if base and self.same(ours, base):
            return MergedValue(theirs)
        kinds = {S_IFMT(state.mode) for state in (base or ours, ours, theirs)}
        if len(kinds) > 1:
            if self.same(ours, theirs):
                return MergedValue(ours)
            return MergedValue(ours, conflict="changed to different kinds of file", keep_both=True)
        body = self._body(base, ours, theirs)
        state, agreed = _blend_attributes(base, ours, theirs, body.state)
        conflict = None if agreed else "its mode, owner or attributes changed on both sides"
        return body._replace(state=state, conflict=body.conflict or conflict)

    def _body(self, base: NodeState | None, ours: NodeState, theirs: NodeState) -> MergedValue:
        if (base and self.same_body(theirs, base)) or self.same_body(ours, theirs):
            return MergedValue(ours)
        if base and self.same_body(ours, base):
            return MergedValue(theirs)
        conflict = "changed on both sides" if base else "added on both sides"
        contents = (state.content if state else EMPTY for state in (base, ours, theirs))
        texts = [mergeable_text(content, self._content) for content in contents]
        if texts[0] is None or texts[1] is None or texts[2] is None:
            return MergedValue(ours, conflict=f"{conflict}, and not text", keep_both=True)
        labels = self.sides.label, self.sides.ours.encode()
        text, clean = merge_text(texts[0], texts[1], texts[2], *labels)
        return MergedValue(ours, None if text == texts[1] else text, None if clean else conflict)


def mergeable_text(content: Content | None, access: ContentAccess) -> bytes | None:
    if content is None or content.size > limits.MERGED_TEXT_BYTES:
        return None
    data = b"".join(access.stream(content))
    return None if b"\0" in data else data


def _attributes(state: NodeState) -> tuple[object, ...]:
    return S_IMODE(state.mode), state.uid, state.gid, state.xattrs


def _blend_attributes(
    base: NodeState | None, ours: NodeState, theirs: NodeState, body: NodeState
) -> tuple[NodeState, bool]:
    """`body` with the merged attributes, and whether the two sides agreed on them."""
    if base is None:  # Two new folders of one name simply join.
        agreed = ours.is_folder or (ours.mode, ours.uid) == (theirs.mode, theirs.uid)
        return ours._replace(xattrs={**theirs.xattrs, **ours.xattrs}), agreed
    mode, mode_agreed = pick(base.mode, ours.mode, theirs.mode)
    uid, uid_agreed = pick(base.uid, ours.uid, theirs.uid)
    gid, gid_agreed = pick(base.gid, ours.gid, theirs.gid)
    agreed = mode_agreed and uid_agreed and gid_agreed
    xattrs = {}
    for name in {*ours.xattrs, *theirs.xattrs}:
        value, value_agreed = pick(*(state.xattrs.get(name) for state in (base, ours, theirs)))
        agreed &= value_agreed
        if value is not None:
            xattrs[name] = value
    return body._replace(mode=mode, uid=uid, gid=gid, xattrs=xattrs), agreed
