"""Activities and their undos, on a `Tree`."""

from contextlib import contextmanager
from functools import partial

from bvfs.content.reader import same_bytes
from bvfs.model import activities
from bvfs.model.ids import new_id
from bvfs.model.operations import Make, Rename, SetAttrs, SetXattr
from bvfs.namespace import paths
from bvfs.namespace.plans.merge.values import ContentAccess
from bvfs.namespace.plans.undo.plan import Undo
from bvfs.namespace.scratch import Scratch
from bvfs.vault.file_clock import file_time


@contextmanager
def activity(tree, by=None):
    """What the tree does meanwhile belongs to a new activity, or to this one."""
    earlier, tree.by = tree.by, by or activities.begin("tester", "pytest")
    try:
        yield tree.by
    finally:
        tree.by = earlier


def plan(tree, by, *only, **options):
    content = ContentAccess(tree.reader.stream, partial(same_bytes, tree.reader))
    return Undo(tree.rows, by.id, content, Scratch(tree.rows), only, **options)


def undo(tree, by, *only, markers=False, upto=None, **options):
    """Returns the undo's own activity. `upto` cuts it short after so many operations."""
    planned = plan(tree, by, *only, **options)
    assert markers or not planned.conflicts, planned.conflicts
    with activity(tree, activities.begin("tester", "undo", undoes=by.id)) as own:
        tree.apply(planned.operations(tree.now(), tree.store)[:upto])
    return own


async def undo_on(device, by):
    """The same on a `Driver`, where no lines have to be merged."""
    await device.settle()
    reader = device.parts.reader
    content = ContentAccess(reader.stream, partial(same_bytes, reader))
    planned = Undo(device.rows, by.id, content, Scratch(device.rows))
    assert not planned.conflicts, planned.conflicts
    with activity(device, activities.begin("tester", "undo", undoes=by.id)) as own:
        await device.apply(*planned.operations(file_time(), None))
    return own


def conflicts(tree, by, *only):
    return sorted({each.path for each in plan(tree, by, *only).conflicts})


def save(tree, path, data):
    """As `sed -i` does."""
    old, new, (folder, name) = tree.node(path), new_id(), paths.place(tree.rows, path)
    xattrs, temporary = tuple(tree.rows.xattrs(old).items()), new.hex().encode()
    made = Make(tree.now(), new, folder, temporary, old.mode, 0, 0, xattrs=xattrs)
    renamed = Rename(tree.now(), new, folder, temporary, folder, name, old.id, replaces=old.id)
    tree.apply([made._replace(content=tree.store(data)), renamed])


def chmod(tree, path, mode):
    tree.apply([SetAttrs(tree.now(), tree.node(path).id, mode)])


def set_xattr(tree, path, value):
    tree.apply([SetXattr(tree.now(), tree.node(path).id, b"user.note", value)])


def picture(tree):
    """By path: its mode, what it holds, its attribute, and the first of its hard links."""
    found, first = {}, {}
    for path, node in sorted(paths.walk(tree.rows, tree.node(b"/")), key=lambda each: each[0]):
        body = tree.read(b"/" + path) if node.is_file else node.target
        note = tree.rows.xattrs(node).get(b"user.note")
        found[b"/" + path] = node.mode, body, note, first.setdefault(node.id, b"/" + path)
    return found


def texts(tree):
    return {path: body for path, (_, body, *_) in picture(tree).items() if path != b"/"}
