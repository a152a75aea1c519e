-- Someone who is invited is a user at once, so that files can be shared with them before they join.
-- Both columns are set only in a first space.
ALTER TABLE membership ADD invited boolean NOT NULL DEFAULT FALSE, ADD inviter text;

-- A link at which a user sets their password. Using it revokes it. The row stays, so that a
-- database that went back can revoke it again.
CREATE TABLE invitation (
    tenant_id uuid, id uuid, account uuid NOT NULL REFERENCES account, hash bytea NOT NULL,
    is_reset boolean NOT NULL,
    creator uuid REFERENCES account,  -- NULL for the operator.
    created bigint NOT NULL, expires bigint NOT NULL, revoked bigint,
    PRIMARY KEY (tenant_id, id), UNIQUE (tenant_id, hash)
);
CREATE UNIQUE INDEX invitation_open ON invitation (tenant_id, account) WHERE revoked IS NULL;
CALL contain('invitation');

ALTER TABLE token ADD used bigint;
