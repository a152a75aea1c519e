-- A whole file on its way in. `base` and `path` say where it goes.
CREATE TABLE file_upload (
    tenant_id uuid, id uuid, account uuid NOT NULL REFERENCES account, created bigint NOT NULL,
    base bytea NOT NULL, path bytea NOT NULL, if_match text NOT NULL, if_none_match text NOT NULL,
    size bigint NOT NULL,
    received bigint,  -- NULL if its parts go to signed URLs.
    node bytea, seq bigint,  -- Once it is committed.
    PRIMARY KEY (tenant_id, id)
);
CREATE INDEX file_upload_open ON file_upload (tenant_id, account) WHERE seq IS NULL;

-- Its bytes so far, each part an object in the store.
CREATE TABLE file_part (
    tenant_id uuid, upload uuid, position bigint, size bigint NOT NULL, key text NOT NULL,
    PRIMARY KEY (tenant_id, upload, position),
    FOREIGN KEY (tenant_id, upload) REFERENCES file_upload ON DELETE CASCADE
);

CALL contain('file_upload', 'file_part');
