-- The search index: a projection of the journal, which may be emptied at any time.
CREATE TABLE search_cursor (
    tenant_id uuid PRIMARY KEY, epoch bigint NOT NULL, seq bigint NOT NULL
);

-- Equal files share one row, so a move or a copy reads nothing.
CREATE TABLE search_content (
    tenant_id uuid, key bytea, is_read boolean NOT NULL DEFAULT false,
    PRIMARY KEY (tenant_id, key)
);
CREATE INDEX search_content_unread ON search_content (tenant_id, key) WHERE NOT is_read;

-- The present files, but for scratch. A path may be too long for a key, so `id` is its hash.
CREATE TABLE search_file (
    tenant_id uuid, id bytea, path bytea NOT NULL, name tsvector NOT NULL,
    node bytea NOT NULL, version bigint NOT NULL, content bytea NOT NULL,
    PRIMARY KEY (tenant_id, id)
);
CREATE INDEX search_file_content ON search_file (tenant_id, content);

-- `words` has no GIN index: `@@` is not leakproof, so row-level security would never use one.
CREATE TABLE search_passage (
    tenant_id uuid, content bytea, number integer, words tsvector NOT NULL, text bytea NOT NULL,
    PRIMARY KEY (tenant_id, content, number),
    FOREIGN KEY (tenant_id, content) REFERENCES search_content ON DELETE CASCADE
);
ALTER TABLE search_passage ALTER words SET STORAGE MAIN;  -- Every search reads it.

CALL contain('search_cursor', 'search_content', 'search_file', 'search_passage');
