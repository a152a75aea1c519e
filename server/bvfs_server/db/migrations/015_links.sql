-- What tells links apart: the maker's own words, and the last characters of the address.
ALTER TABLE share ADD name text NOT NULL DEFAULT '', ADD ending text;

-- A file's download by a link, for as long as it may be continued.
CREATE TABLE link_download (
    tenant_id uuid, id uuid DEFAULT gen_random_uuid(), share uuid NOT NULL, etag text NOT NULL,
    address text NOT NULL, size bigint NOT NULL, sent bigint NOT NULL DEFAULT 0,
    seen bigint NOT NULL, PRIMARY KEY (tenant_id, id)
);
CREATE INDEX link_download_share ON link_download (tenant_id, share, etag);
CREATE INDEX link_download_seen ON link_download (tenant_id, seen);
CALL contain('link_download');

-- The hash of the password that a returning user had kept for another tenant.
ALTER TABLE membership ADD void_password text;

ALTER TABLE file_upload ADD metadata text NOT NULL DEFAULT '';
