-- What only a server has. Times are nanoseconds since 1970, as in the catalog.

-- These three are nobody's own: an account may be a member of several tenants.
CREATE TABLE tenant (
    id uuid PRIMARY KEY, name text NOT NULL UNIQUE, plan text NOT NULL,
    status text NOT NULL DEFAULT 'active' CHECK (status IN ('active', 'suspended')),
    created bigint NOT NULL
);
CREATE TABLE account (
    id uuid PRIMARY KEY, email text NOT NULL UNIQUE, password_hash text, created bigint NOT NULL,
    joined uuid[] NOT NULL DEFAULT '{}'  -- The tenants in which to look for its memberships.
);
CREATE TABLE signing_key (key bytea NOT NULL);
INSERT INTO signing_key VALUES (uuid_send(gen_random_uuid()) || uuid_send(gen_random_uuid()));
GRANT SELECT, INSERT, UPDATE ON tenant, account TO bvfs_app;
GRANT SELECT ON signing_key TO bvfs_app;

-- One row a tenant, locked by whoever writes its tree. A sequence would commit out of order.
CREATE TABLE head (
    tenant_id uuid PRIMARY KEY REFERENCES tenant, seq bigint NOT NULL DEFAULT 0,
    epoch bigint NOT NULL DEFAULT 1, used_bytes bigint NOT NULL DEFAULT 0, quota_bytes bigint
);

CREATE TABLE membership (
    tenant_id uuid REFERENCES tenant, account uuid REFERENCES account,
    role text NOT NULL CHECK (role IN ('owner', 'admin', 'member', 'guest')),
    enrolment uuid DEFAULT gen_random_uuid(),  -- Another, if they are removed and added again.
    PRIMARY KEY (tenant_id, account)
);

CREATE TABLE token (
    tenant_id uuid, id uuid, account uuid NOT NULL REFERENCES account, hash bytea NOT NULL,
    name text NOT NULL, created bigint NOT NULL, expires bigint, revoked bigint,
    PRIMARY KEY (tenant_id, id), UNIQUE (tenant_id, hash)
);

CREATE TABLE device (
    tenant_id uuid, id bytea, account uuid NOT NULL REFERENCES account, name text NOT NULL,
    seen bigint NOT NULL, revoked bigint,
    cursor bigint NOT NULL DEFAULT 0,
    holds bigint NOT NULL,  -- Its unsent work may name whatever was retained at this seq.
    pushes bigint NOT NULL DEFAULT 0, reply bytea,  -- The last push, and what it was told.
    PRIMARY KEY (tenant_id, id)
);

-- A pack that a client may PUT to its staging key.
CREATE TABLE upload (
    tenant_id uuid, id bytea, account uuid REFERENCES account, size bigint NOT NULL,
    created bigint NOT NULL, committed bigint,
    PRIMARY KEY (tenant_id, account, id)
);

-- Chunks that a client has sent, or was told not to send, and that no operation has named yet.
CREATE TABLE promised (tenant_id uuid, id bytea, since bigint NOT NULL, PRIMARY KEY (tenant_id, id));

-- What the change at `seq` erased, for as long as a device may still name it.
CREATE TABLE erased (tenant_id uuid, seq bigint NOT NULL, manifest bytea NOT NULL);
CREATE INDEX erased_seq ON erased (tenant_id, seq);

-- Changes that are yet to be published. `replay` is 0, or when someone asked for them again.
CREATE TABLE outbox (
    tenant_id uuid, replay bigint DEFAULT 0, first_seq bigint, last_seq bigint NOT NULL,
    PRIMARY KEY (tenant_id, replay, first_seq)
);

CALL contain('head', 'membership', 'token', 'device', 'upload', 'promised', 'erased', 'outbox');
