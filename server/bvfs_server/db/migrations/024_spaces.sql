-- A space is a tenant. An organisation goes by its first space, which holds its users and tokens.
-- Each later one is named ORGANISATION/SPACE, and has a copy of the plan, the status and the quota.
-- `used_bytes` mirrors the head's, which other spaces cannot see.
ALTER TABLE tenant ADD organisation uuid REFERENCES tenant,
    ADD used_bytes bigint NOT NULL DEFAULT 0;
UPDATE tenant SET organisation = id;
ALTER TABLE tenant ALTER organisation SET NOT NULL, ALTER organisation SET DEFAULT current_tenant();
CREATE INDEX tenant_organisation ON tenant (organisation);

-- Those of release 0.1.0, in a backup too, were given out for one tree.
ALTER TABLE token ADD all_spaces boolean NOT NULL DEFAULT FALSE;

-- A membership that has ended, so that a database that went back can end it again.
CREATE TABLE departure (tenant_id uuid, enrolment uuid, PRIMARY KEY (tenant_id, enrolment));
CALL contain('departure');

ALTER TABLE membership ADD password_hash text;  -- Only in a first space.
DO $$
DECLARE one uuid;
BEGIN
    FOR one IN SELECT id FROM tenant LOOP
        PERFORM set_config('bvfs.tenant', one::text, true);
        UPDATE membership m SET password_hash = nullif(a.password_hash, m.void_password)
            FROM account a WHERE a.id = m.account AND m.tenant_id = one;
        UPDATE tenant t SET used_bytes = h.used_bytes FROM head h
            WHERE t.id = one AND h.tenant_id = one;
    END LOOP;
    PERFORM set_config('bvfs.tenant', '', true);
END $$;
ALTER TABLE membership DROP void_password;
ALTER TABLE account DROP password_hash;

-- From an organisation's first space, the transaction goes on in this one. NULL if there is none.
CREATE FUNCTION enter_space(wanted text) RETURNS uuid LANGUAGE plpgsql STRICT AS $$
DECLARE space uuid;
BEGIN
    SELECT s.id INTO space FROM tenant o JOIN tenant s ON s.organisation = o.id
        WHERE o.id = current_tenant() AND s.name IN (wanted, o.name || '/' || wanted);
    PERFORM set_config('bvfs.tenant', space::text, true) WHERE space IS NOT NULL;
    RETURN space;
END $$;

-- Each space of this organisation, with the account's role there or NULL.
CREATE FUNCTION roles_of(who uuid) RETURNS TABLE (space uuid, held text) LANGUAGE plpgsql AS $$
DECLARE home uuid := current_tenant();
BEGIN
    FOR space IN SELECT id FROM tenant WHERE organisation = home LOOP
        PERFORM set_config('bvfs.tenant', space::text, true);
        held := (SELECT role FROM membership WHERE account = who);
        RETURN NEXT;
    END LOOP;
    PERFORM set_config('bvfs.tenant', home::text, true);
END $$;

CREATE FUNCTION used_elsewhere(space uuid) RETURNS bigint LANGUAGE plpgsql STABLE AS $$
BEGIN
    RETURN (SELECT coalesce(sum(other.used_bytes), 0) FROM tenant t
        JOIN tenant other ON other.organisation = t.organisation AND other.id <> t.id
        WHERE t.id = space);
END $$;

-- Writers of two spaces hold different heads. Those that grow under a quota take turns here, from
-- their last statements until they commit, and each counts what those before it have committed.
CREATE FUNCTION count_use() RETURNS trigger LANGUAGE plpgsql AS $$
DECLARE counted tenant;
BEGIN
    SELECT * INTO counted FROM tenant WHERE id = NEW.tenant_id;
    UPDATE tenant SET used_bytes = NEW.used_bytes WHERE id = NEW.tenant_id;
    IF NEW.quota_bytes IS NOT NULL AND NEW.used_bytes > counted.used_bytes THEN
        PERFORM pg_advisory_xact_lock(21, hashtext(counted.organisation::text));
        IF NEW.used_bytes + used_elsewhere(NEW.tenant_id) > NEW.quota_bytes THEN
            RAISE check_violation USING CONSTRAINT = 'quota', DETAIL = NEW.quota_bytes;
        END IF;
    END IF;
    RETURN NULL;
END $$;
CREATE TRIGGER count_use AFTER UPDATE OF used_bytes ON head FOR EACH ROW
    WHEN (NEW.used_bytes <> OLD.used_bytes) EXECUTE FUNCTION count_use();
