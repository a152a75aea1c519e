-- A grant has a grantee, and a link has a hash. Rows stay after they are revoked.
CREATE TABLE share (
    tenant_id uuid, id uuid, node bytea NOT NULL, permission text NOT NULL,
    creator uuid NOT NULL REFERENCES account, created bigint NOT NULL,
    seq bigint NOT NULL,  -- The tree's, when it was made.
    parent uuid,  -- The grant under which a guest made it.
    expires bigint, revoked bigint,
    grantee uuid REFERENCES account,
    hash bytea, password_hash text, max_downloads bigint, downloads bigint NOT NULL DEFAULT 0,
    PRIMARY KEY (tenant_id, id), UNIQUE (tenant_id, hash)
);
CREATE INDEX share_grantee ON share (tenant_id, grantee);

-- What a guest's device has been told: a catalog of its own, whose seqs are not the tree's.
CREATE TABLE guest_view (
    tenant_id uuid, device bytea, seq bigint NOT NULL, time bigint NOT NULL,
    tree_seq bigint NOT NULL, outline bytea NOT NULL,  -- What it was last compared with.
    PRIMARY KEY (tenant_id, device)
);
CREATE TABLE guest_row (
    tenant_id uuid, device bytea, kind text, key bytea, until bigint,
    since bigint NOT NULL, fields bytea NOT NULL,
    PRIMARY KEY (tenant_id, device, kind, key, until)
);
CREATE INDEX guest_row_opened ON guest_row (tenant_id, device, since);
CREATE INDEX guest_row_closed ON guest_row (tenant_id, device, until);

-- The version in which a guest was shown a chunk. The number is 0 if they sent the chunk.
CREATE TABLE guest_chunk (
    tenant_id uuid, account uuid REFERENCES account, chunk bytea, node bytea,
    number bigint NOT NULL,
    PRIMARY KEY (tenant_id, account, chunk, node)
);

CREATE TABLE audit (
    tenant_id uuid, time bigint, id uuid DEFAULT gen_random_uuid(),
    actor text NOT NULL, action text NOT NULL, detail text NOT NULL,
    PRIMARY KEY (tenant_id, time, id)
);

CALL contain('share', 'guest_view', 'guest_row', 'guest_chunk', 'audit');

-- The server's role may only add to the log. The trigger stops a slip by the tables' owner too.
REVOKE UPDATE, DELETE ON audit FROM bvfs_app;
CREATE FUNCTION refuse_change() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
    RAISE insufficient_privilege USING MESSAGE = 'The audit log is append-only';
END $$;
CREATE TRIGGER append_only BEFORE UPDATE OR DELETE OR TRUNCATE ON audit
    EXECUTE FUNCTION refuse_change();
