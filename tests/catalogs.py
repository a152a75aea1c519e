"""A real catalog and pack, changed by path, for tests of the layers below the vault."""

import stat

from bvfs.catalog import replication
from bvfs.catalog.sqlite.connection import Catalog, create_catalog
from bvfs.catalog.tables import chunks
from bvfs.content import manifest
from bvfs.content.coding import Coding
from bvfs.content.pack import PackWriter
from bvfs.content.packs import Packs
from bvfs.content.reader import Reader
from bvfs.model.activities import Activity
from bvfs.model.ids import NOW, new_id
from bvfs.model.operations import Link, Make, Rename, Save, Unlink
from bvfs.model.records import EMPTY, Content
from bvfs.model.units import SECOND
from bvfs.namespace import paths
from bvfs.namespace.rules import tree_rules
from bvfs.stores.folder import FolderStore
from bvfs.upkeep.check import check

TESTER = Activity(1, "tester", "pytest")


def replicated_rows(rows):
    """All that a copy of the catalog must have, by table."""
    return {
        name: set(rows.query(f"SELECT {table.columns} FROM {name}"))
        for name, table in replication.TABLES.items()
    }


class Tree:
    """Its clock goes forward a `tick` with each change."""

    by = TESTER

    def __init__(self, folder):
        create_catalog(folder / "catalog.db")
        self.catalog = Catalog(folder / "catalog.db", b"device")
        self.rows = self.catalog.tx
        self.coding = Coding()
        self.pack = PackWriter(folder, self.coding)
        self.packs = Packs(folder, FolderStore(folder / "store"), self.coding)
        self.reader = Reader(self.rows, self.packs.fetch, self.coding)
        self.tick = SECOND
        self.time = 1_700_000_000 * SECOND
        self.apply([tree_rules.make_root(self.time, 0, 0)])

    def close(self):
        self.pack.close()
        self.catalog.close()

    def now(self):
        self.time += self.tick
        return self.time

    def apply(self, operations):
        """Commit the operations, and return the latest seq."""
        for operation in operations:
            self.catalog.run(tree_rules.apply, operation, self.by)
        self.catalog.commit()
        return self.rows.head()

    def store(self, data):
        if not data:
            return EMPTY
        chunk = self.coding.digest(data)
        if not chunks.locate(self.rows, chunk):
            self.catalog.run(chunks.add_chunks, self.pack.append({chunk: data}))
        root, _ = manifest.build([manifest.Run(chunk, 0, len(data))], self.coding.digest)
        return Content(root, len(data), len(data), chunk)

    def ship(self):
        """Finish the open pack, move it to the store and start another. Returns its id."""
        pack, self.pack = self.pack, PackWriter(self.packs.outbox, self.coding)
        pack.close()
        size = self.packs.ship(pack.id, chunks.in_pack(self.rows, pack.id))
        self.catalog.run(chunks.mark_stored, pack.id, size)
        return pack.id

    def check(self, **options):
        return check(self.rows, self.reader, self.packs, **{"data": True, **options})

    def node(self, path, seq=NOW):
        return paths.find(self.rows, path, seq)

    def make(self, path, mode, **fields):
        place = paths.place(self.rows, path)
        return self.apply([Make(self.now(), new_id(), *place, mode, 0, 0, **fields)])

    def mkdir(self, path):
        return self.make(path, stat.S_IFDIR | 0o755)

    def write(self, path, data):
        if self.node(path) is None:
            self.make(path, stat.S_IFREG | 0o644)
        node, time = self.node(path), self.now()
        return self.apply([Save(time, node.id, node.version, self.store(data), time)])

    def read(self, path, seq=NOW):
        return b"".join(self.reader.stream(self.rows.content(self.node(path, seq))))

    def link(self, path, new):
        return self.apply([Link(self.now(), self.node(path).id, *paths.place(self.rows, new))])

    def remove(self, path, process=0):
        place = paths.place(self.rows, path)
        return self.apply([Unlink(self.now(), self.node(path).id, *place, process)])

    def move(self, path, new):
        places = *paths.place(self.rows, path), *paths.place(self.rows, new)
        other = self.node(new)
        return self.apply([Rename(self.now(), self.node(path).id, *places, other and other.id)])
