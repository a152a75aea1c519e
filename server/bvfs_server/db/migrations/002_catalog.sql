-- The tables of bvfs/catalog/schema.py, with the same columns. A test compares the two.

CREATE TABLE node (
    tenant_id uuid, id bytea, until bigint, since bigint NOT NULL, inode bigint NOT NULL,
    mode bigint NOT NULL, uid bigint NOT NULL, gid bigint NOT NULL, links bigint NOT NULL,
    atime_s bigint NOT NULL, atime_ns bigint NOT NULL,
    mtime_s bigint NOT NULL, mtime_ns bigint NOT NULL, ctime bigint NOT NULL,
    size bigint NOT NULL, allocated bigint NOT NULL, version bigint NOT NULL,
    xattrs bigint NOT NULL, rdev bigint NOT NULL, target bytea,
    PRIMARY KEY (tenant_id, id, until)
);
CREATE INDEX node_opened ON node (tenant_id, since);
CREATE INDEX node_closed ON node (tenant_id, until) WHERE until < 9223372036854775807;

CREATE TABLE entry (
    tenant_id uuid, parent bytea, name bytea, until bigint,
    since bigint NOT NULL, node bytea NOT NULL,
    PRIMARY KEY (tenant_id, parent, name, until)
);
CREATE INDEX entry_live ON entry (tenant_id, parent, name) WHERE until = 9223372036854775807;
CREATE INDEX entry_node ON entry (tenant_id, node, until);
CREATE INDEX entry_opened ON entry (tenant_id, since);
CREATE INDEX entry_closed ON entry (tenant_id, until) WHERE until < 9223372036854775807;

CREATE TABLE xattr (
    tenant_id uuid, node bytea, name bytea, until bigint,
    since bigint NOT NULL, value bytea NOT NULL,
    PRIMARY KEY (tenant_id, node, name, until)
);
CREATE INDEX xattr_opened ON xattr (tenant_id, since);
CREATE INDEX xattr_closed ON xattr (tenant_id, until) WHERE until < 9223372036854775807;

CREATE TABLE label (
    tenant_id uuid, node bytea, kind text COLLATE "C", name bytea, until bigint,
    since bigint NOT NULL, value bytea NOT NULL,
    PRIMARY KEY (tenant_id, node, kind, name, until)
);
CREATE INDEX label_named ON label (tenant_id, kind, name, until);
CREATE INDEX label_opened ON label (tenant_id, since);
CREATE INDEX label_closed ON label (tenant_id, until) WHERE until < 9223372036854775807;

CREATE TABLE version (
    tenant_id uuid, node bytea, number bigint, seq bigint NOT NULL, time bigint NOT NULL,
    author text NOT NULL, branch text, supersedes bigint NOT NULL,
    manifest bytea, size bigint NOT NULL, allocated bigint NOT NULL, digest bytea,
    PRIMARY KEY (tenant_id, node, number)
);
CREATE INDEX version_added ON version (tenant_id, seq);

CREATE TABLE page (
    tenant_id uuid, id bytea, seq bigint NOT NULL, data bytea NOT NULL, PRIMARY KEY (tenant_id, id)
);
CREATE INDEX page_added ON page (tenant_id, seq, id);

CREATE TABLE chunk (
    tenant_id uuid, id bytea, pack bytea, position bigint NOT NULL, length bigint NOT NULL,
    size bigint NOT NULL, codec bigint NOT NULL, cipher bigint NOT NULL,
    PRIMARY KEY (tenant_id, id, pack)
);
CREATE INDEX chunk_pack ON chunk (tenant_id, pack, position);

CREATE TABLE pack (
    tenant_id uuid, id bytea, state text NOT NULL, size bigint NOT NULL,
    serial bigint NOT NULL DEFAULT 0,
    filled bigint NOT NULL DEFAULT 0, scrubbed bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant_id, id)
);
CREATE INDEX pack_state ON pack (tenant_id, state);
CREATE INDEX pack_added ON pack (tenant_id, serial);

CREATE TABLE unneeded (
    tenant_id uuid, id bytea, since bigint NOT NULL, PRIMARY KEY (tenant_id, id)
);

CREATE TABLE stray (
    tenant_id uuid, pack bytea, since bigint NOT NULL, PRIMARY KEY (tenant_id, pack)
);

CREATE TABLE quarantine (
    tenant_id uuid, chunk bytea, pack bytea, PRIMARY KEY (tenant_id, chunk, pack)
);
CREATE INDEX quarantine_pack ON quarantine (tenant_id, pack);

CREATE TABLE purged (tenant_id uuid, node bytea, seq bigint, PRIMARY KEY (tenant_id, node, seq));
CREATE INDEX purged_added ON purged (tenant_id, seq);

CREATE TABLE change (
    tenant_id uuid, seq bigint, time bigint NOT NULL, author text NOT NULL, device bytea NOT NULL,
    node bytea NOT NULL, operation bytea NOT NULL,
    PRIMARY KEY (tenant_id, seq)
);

CREATE TABLE fork (
    tenant_id uuid, node bytea, origin bytea NOT NULL, branch text NOT NULL,
    point bigint, merged bigint, merged_all bigint,
    PRIMARY KEY (tenant_id, node)
);

CREATE TABLE twin (
    tenant_id uuid, fork bytea, node bytea, seq bigint, origin bytea NOT NULL,
    PRIMARY KEY (tenant_id, fork, node, seq)
);
CREATE INDEX twin_added ON twin (tenant_id, seq);

CREATE TABLE snapshot (
    tenant_id uuid, name text COLLATE "C", seq bigint NOT NULL, time bigint NOT NULL,
    PRIMARY KEY (tenant_id, name)
);

CREATE TABLE spool (
    tenant_id uuid, node bytea, state bytea NOT NULL, PRIMARY KEY (tenant_id, node)
);

CREATE TABLE counter (
    tenant_id uuid, name text, value bigint NOT NULL, PRIMARY KEY (tenant_id, name)
);

CALL contain(
    'node', 'entry', 'xattr', 'version', 'page', 'chunk', 'pack', 'change', 'fork', 'twin',
    'snapshot', 'spool', 'counter', 'unneeded', 'stray', 'quarantine', 'purged', 'label'
);

-- A young table doubles faster than autovacuum looks at it, and plans made for its old size scan
-- a whole tenant for each row.
CREATE PROCEDURE analyze_grown_tables() LANGUAGE plpgsql SECURITY DEFINER
SET search_path FROM CURRENT AS $$
DECLARE t regclass;
BEGIN
    FOR t IN SELECT oid FROM pg_class
        WHERE oid = ANY ('{node, entry, xattr, label, version, page, chunk, change, twin}'::regclass[])
        AND pg_relation_size(oid) / 8192 > 4 * relpages::bigint + 4
    LOOP
        EXECUTE format('ANALYZE (SKIP_LOCKED) %s', t);
    END LOOP;
END $$;
