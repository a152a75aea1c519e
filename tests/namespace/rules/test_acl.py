import stat
import struct

import pytest

from bvfs.model.errors import BvfsError
from bvfs.model.operations import SetAttrs, SetXattr
from bvfs.namespace.rules import acl, modes

ANYONE = 0xFFFFFFFF


def acl_of(owner, group, other, user=None, mask=None):
    rules = [(1, owner, ANYONE), (2, user, 1000), (4, group, ANYONE), (16, mask, ANYONE)]
    rules = [rule for rule in (*rules, (32, other, ANYONE)) if rule[1] is not None]
    return struct.pack("<I", 2) + b"".join(struct.pack("<HHI", *rule) for rule in rules)


PLAIN = acl_of(6, 4, 0)
NAMED = acl_of(7, 5, 5, user=7, mask=7)


def test_the_mask_stands_for_the_group_in_the_mode():
    assert (acl.mode_of(PLAIN), acl.mode_of(NAMED)) == (0o640, 0o775)
    assert acl.with_mode(NAMED, 0o410) == acl_of(4, 5, 0, user=7, mask=1)


@pytest.mark.parametrize("value", [b"", PLAIN[:-1], PLAIN[:-8], b"\x03" + PLAIN[1:]])
def test_what_is_no_acl_is_refused(value):
    with pytest.raises(BvfsError, match="not a POSIX ACL"):
        acl.mode_of(value)


def test_an_acl_and_the_mode_follow_each_other(tree):
    tree.write(b"/file", b"")
    node = tree.node(b"/file").id

    def after(operation):
        tree.apply([operation])
        return stat.S_IMODE(tree.rows.node(node).mode), tree.rows.xattrs(tree.rows.node(node))

    assert after(SetXattr(tree.now(), node, acl.ACCESS, NAMED)) == (0o775, {acl.ACCESS: NAMED})
    narrowed = {acl.ACCESS: acl_of(7, 5, 0, user=7, mask=0)}
    assert after(SetAttrs(tree.now(), node, mode=0o700)) == (0o700, narrowed)
    assert after(SetXattr(tree.now(), node, acl.ACCESS, PLAIN)) == (0o640, {})
    assert after(SetXattr(tree.now(), node, acl.ACCESS, None)) == (0o640, {})
    assert tree.check() == []


def test_a_default_acl_takes_the_place_of_the_umask(tree):
    tree.make(b"/shared", stat.S_IFDIR | 0o755, xattrs=((acl.DEFAULT, NAMED),))
    folder = tree.node(b"/shared")
    assert modes.inherit(tree.rows, folder, stat.S_IFREG | 0o666, 0o077, 5) == (
        stat.S_IFREG | 0o664,
        5,
        ((acl.ACCESS, acl_of(6, 5, 4, user=7, mask=6)),),
    )
    _, _, xattrs = modes.inherit(tree.rows, folder, stat.S_IFDIR | 0o777, 0o077, 5)
    assert dict(xattrs) == {acl.ACCESS: NAMED, acl.DEFAULT: NAMED}
