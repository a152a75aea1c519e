-- The stored bytes that a guest knows by this name. Rows from before have none: they are a whole
-- chunk if the guest sent it, and otherwise what the guest's versions use of it.
ALTER TABLE guest_chunk ADD source bytea, ADD start bigint, ADD length bigint;
CREATE INDEX guest_chunk_sliced ON guest_chunk (tenant_id, source) WHERE source <> chunk;

-- Views from before have the tree's own manifests, so each is due to be shown again.
ALTER TABLE guest_view ADD recheck bigint NOT NULL DEFAULT 1;

-- A device's last save of a file, as it was sent, where the tree's manifest would not give that.
CREATE TABLE guest_save (
    tenant_id uuid, device bytea, node bytea, number bigint NOT NULL, stored bytea NOT NULL,
    own bytea NOT NULL,
    PRIMARY KEY (tenant_id, device, node)
);

CALL contain('guest_save');
