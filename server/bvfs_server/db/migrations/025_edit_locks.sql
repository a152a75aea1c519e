-- What `bvfs lock` holds: a name in a folder.
CREATE TABLE edit_lock (
    tenant_id uuid, parent bytea, name bytea,
    account uuid NOT NULL REFERENCES account, created bigint NOT NULL,
    share uuid,  -- The grant under which a guest took it.
    PRIMARY KEY (tenant_id, parent, name),
    FOREIGN KEY (tenant_id, account) REFERENCES membership ON DELETE CASCADE
);

CALL contain('edit_lock');
