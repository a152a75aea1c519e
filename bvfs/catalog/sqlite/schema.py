"""The SQLite catalog's tables, as migrations that only go forward.

A row that keeps its past is valid for the seqs `since <= seq < until`. Keys end in `until`, so
the row for any moment, the present included, is one seek away. `replication` lists every table.
"""

from bvfs.model.ids import LIVE

APPLICATION_ID = int.from_bytes(b"bvfs")

_FIRST = f"""
CREATE TABLE node (
    id BLOB NOT NULL, until INTEGER NOT NULL, since INTEGER NOT NULL, inode INTEGER NOT NULL,
    mode INTEGER NOT NULL, uid INTEGER NOT NULL, gid INTEGER NOT NULL, links INTEGER NOT NULL,
    atime_s INTEGER NOT NULL, atime_ns INTEGER NOT NULL,
    mtime_s INTEGER NOT NULL, mtime_ns INTEGER NOT NULL, ctime INTEGER NOT NULL,
    size INTEGER NOT NULL, allocated INTEGER NOT NULL, version INTEGER NOT NULL,
    xattrs INTEGER NOT NULL, rdev INTEGER NOT NULL, target BLOB,
    PRIMARY KEY (id, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX node_opened ON node (since);
CREATE INDEX node_closed ON node (until) WHERE until < {LIVE};

CREATE TABLE entry (
    parent BLOB NOT NULL, name BLOB NOT NULL, until INTEGER NOT NULL,
    since INTEGER NOT NULL, node BLOB NOT NULL,
    PRIMARY KEY (parent, name, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX entry_live ON entry (parent, name, since, node) WHERE until = {LIVE};
CREATE INDEX entry_node ON entry (node, until);
CREATE INDEX entry_opened ON entry (since);
CREATE INDEX entry_closed ON entry (until) WHERE until < {LIVE};

CREATE TABLE xattr (
    node BLOB NOT NULL, name BLOB NOT NULL, until INTEGER NOT NULL,
    since INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (node, name, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX xattr_opened ON xattr (since);
CREATE INDEX xattr_closed ON xattr (until) WHERE until < {LIVE};

CREATE TABLE label (
    node BLOB NOT NULL, kind TEXT NOT NULL, name BLOB NOT NULL, until INTEGER NOT NULL,
    since INTEGER NOT NULL, value BLOB NOT NULL,
    PRIMARY KEY (node, kind, name, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX label_named ON label (kind, name, until);
CREATE INDEX label_opened ON label (since);
CREATE INDEX label_closed ON label (until) WHERE until < {LIVE};

CREATE TABLE version (
    node BLOB NOT NULL, number INTEGER NOT NULL, seq INTEGER NOT NULL, time INTEGER NOT NULL,
    author TEXT NOT NULL, branch TEXT, supersedes INTEGER NOT NULL,
    manifest BLOB, size INTEGER NOT NULL, allocated INTEGER NOT NULL, digest BLOB,
    PRIMARY KEY (node, number)
) STRICT, WITHOUT ROWID;
CREATE INDEX version_added ON version (seq);

CREATE TABLE page (id BLOB NOT NULL PRIMARY KEY, seq INTEGER NOT NULL, data BLOB NOT NULL) STRICT;
CREATE INDEX page_added ON page (seq, id);

CREATE TABLE chunk (
    id BLOB NOT NULL, pack BLOB NOT NULL, position INTEGER NOT NULL, length INTEGER NOT NULL,
    size INTEGER NOT NULL, codec INTEGER NOT NULL, cipher INTEGER NOT NULL,
    PRIMARY KEY (id, pack)
) STRICT, WITHOUT ROWID;
CREATE INDEX chunk_pack ON chunk (pack, position);

CREATE TABLE pack (
    id BLOB NOT NULL PRIMARY KEY, state TEXT NOT NULL, size INTEGER NOT NULL,
    serial INTEGER NOT NULL DEFAULT 0,
    filled INTEGER NOT NULL DEFAULT 0,  -- Where its last chunk ends, needed or not.
    scrubbed INTEGER NOT NULL DEFAULT 0
) STRICT, WITHOUT ROWID;
CREATE INDEX pack_state ON pack (state);
CREATE INDEX pack_added ON pack (serial);

-- Chunks and pages, and then packs, that wait out the grace period. `since` is a time.
CREATE TABLE unneeded (id BLOB NOT NULL PRIMARY KEY, since INTEGER NOT NULL) STRICT, WITHOUT ROWID;
CREATE TABLE stray (pack BLOB NOT NULL PRIMARY KEY, since INTEGER NOT NULL) STRICT, WITHOUT ROWID;

CREATE TABLE quarantine (
    chunk BLOB NOT NULL, pack BLOB NOT NULL, PRIMARY KEY (chunk, pack)
) STRICT, WITHOUT ROWID;
CREATE INDEX quarantine_pack ON quarantine (pack);

CREATE TABLE purged (
    node BLOB NOT NULL, seq INTEGER NOT NULL, PRIMARY KEY (node, seq)
) STRICT, WITHOUT ROWID;
CREATE INDEX purged_added ON purged (seq);

CREATE TABLE change (
    seq INTEGER PRIMARY KEY, time INTEGER NOT NULL, author TEXT NOT NULL, device BLOB NOT NULL,
    node BLOB NOT NULL, operation BLOB NOT NULL
) STRICT;

CREATE TABLE fork (
    node BLOB NOT NULL PRIMARY KEY, origin BLOB NOT NULL, branch TEXT NOT NULL,
    point INTEGER, merged INTEGER, merged_all INTEGER
) STRICT, WITHOUT ROWID;

CREATE TABLE twin (
    fork BLOB NOT NULL, node BLOB NOT NULL, seq INTEGER NOT NULL, origin BLOB NOT NULL,
    PRIMARY KEY (fork, node, seq)
) STRICT, WITHOUT ROWID;
CREATE INDEX twin_added ON twin (seq);

CREATE TABLE snapshot (
    name TEXT NOT NULL PRIMARY KEY, seq INTEGER NOT NULL, time INTEGER NOT NULL
) STRICT;

CREATE TABLE spool (node BLOB NOT NULL PRIMARY KEY, state BLOB NOT NULL) STRICT;

CREATE TABLE counter (name TEXT NOT NULL PRIMARY KEY, value INTEGER NOT NULL) STRICT;
INSERT INTO counter VALUES ('inode', 0), ('serial', 0), ('erasures', 0), ('tended', 0);
"""

# Release 0.1.0 would write pages without their checksums, so this number keeps it out.
_SECOND = f"""
CREATE TABLE activity (
    seq INTEGER PRIMARY KEY, id INTEGER NOT NULL, program TEXT NOT NULL, name TEXT, undoes INTEGER
) STRICT;
CREATE INDEX activity_id ON activity (id, seq);
CREATE INDEX activity_undone ON activity (undoes) WHERE undoes IS NOT NULL;

CREATE TABLE setback (seq INTEGER PRIMARY KEY) STRICT;

CREATE TABLE latecomer (seq INTEGER PRIMARY KEY, made INTEGER NOT NULL) STRICT;

CREATE TABLE clock_lag (
    lag INTEGER NOT NULL, time INTEGER NOT NULL, boot TEXT NOT NULL, uptime INTEGER NOT NULL
) STRICT;

CREATE TABLE reading (
    number INTEGER PRIMARY KEY, seq INTEGER NOT NULL, time INTEGER NOT NULL, boot TEXT NOT NULL,
    uptime INTEGER NOT NULL, synced INTEGER NOT NULL
) STRICT;

CREATE INDEX node_inode ON node (inode) WHERE until = {LIVE};

CREATE TABLE gap (
    folder BLOB NOT NULL, tag INTEGER NOT NULL, until INTEGER NOT NULL, since INTEGER NOT NULL,
    seq INTEGER NOT NULL, PRIMARY KEY (folder, tag, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX gap_closed ON gap (until, since);
CREATE INDEX gap_added ON gap (seq);

CREATE TABLE torn (
    activity INTEGER NOT NULL, tear INTEGER NOT NULL, seq INTEGER NOT NULL,
    PRIMARY KEY (activity, tear)
) STRICT, WITHOUT ROWID;
CREATE INDEX torn_added ON torn (seq);

CREATE TABLE numbering (
    node BLOB NOT NULL, parent BLOB NOT NULL, name BLOB NOT NULL, seq INTEGER NOT NULL,
    numbers BLOB NOT NULL, PRIMARY KEY (node, parent, name)
) STRICT, WITHOUT ROWID;
CREATE INDEX numbering_added ON numbering (seq);

CREATE TABLE heir (
    node BLOB NOT NULL, until INTEGER NOT NULL, successor BLOB, born INTEGER NOT NULL,
    seq INTEGER NOT NULL, PRIMARY KEY (node, until)
) STRICT, WITHOUT ROWID;
CREATE INDEX heir_successor ON heir (successor);
CREATE INDEX heir_added ON heir (seq);

ALTER TABLE chunk ADD COLUMN kept BLOB NOT NULL DEFAULT x'';

ALTER TABLE fork ADD COLUMN updated INTEGER;
ALTER TABLE fork ADD COLUMN updated_all INTEGER;
"""

# The catalog's format version is the number of these that it has run.
MIGRATIONS = (_FIRST, _SECOND)
