"""What a disk or a careless hand may do to a file."""

import os
from contextlib import closing
from pathlib import Path

from bvfs.catalog.sqlite.connection import CatalogReader


def has_checksums(vault):
    with closing(CatalogReader(vault / "catalog.db")) as rows:
        return rows.has_checksums


def flip(path, offset):
    with open(path, "r+b") as file:
        file.seek(offset)
        byte = file.read(1)[0]
        file.seek(offset)
        file.write(bytes([byte ^ 1]))


HARMS = {
    "lost": Path.unlink,
    "cut": lambda path: os.truncate(path, 100),
    "flipped": lambda path: flip(path, 1000),
}
