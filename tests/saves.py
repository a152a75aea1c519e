"""The ways in which programs save a file, on a `Tree`."""


def in_place(tree, path, data):
    return tree.write(path, data)


def replace(tree, path, data):
    tree.write(path + b".tmp", data)
    return tree.move(path + b".tmp", path)


def rename_over(tree, path, data):
    """All files pass through one temporary name."""
    tree.write(b"/tmp", data)
    return tree.move(b"/tmp", path)


def unlink_and_create(tree, path, data):
    if tree.node(path):
        tree.remove(path)
    return tree.write(path, data)


def backup_rename(tree, path, data):
    if tree.node(path) is None:
        return tree.write(path, data)
    kept_backup(tree, path, data)
    return tree.remove(path + b"~")


def kept_backup(tree, path, data):
    tree.move(path, path + b"~")
    return tree.write(path, data)


SAVES = [in_place, rename_over, unlink_and_create, backup_rename, kept_backup]
