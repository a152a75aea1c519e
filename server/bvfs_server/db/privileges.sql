-- Who may do what. Every `migrate` runs it last, since a database that was restored, copied or
-- renamed has another role, and a dump may hold no grants.

GRANT SELECT ON migration, signing_key TO bvfs_app;
GRANT SELECT, INSERT, UPDATE ON tenant, account TO bvfs_app;
GRANT USAGE ON SEQUENCE search_serial TO bvfs_app;

DO $$
DECLARE
    home regnamespace := (SELECT relnamespace FROM pg_class WHERE oid = 'migration'::regclass);
    t regclass;
    former regrole;
BEGIN
    IF NOT has_schema_privilege('bvfs_app', home, 'USAGE') THEN
        EXECUTE format('GRANT USAGE ON SCHEMA %s TO bvfs_app', home);
    END IF;

    FOR t IN SELECT polrelid FROM pg_policy JOIN pg_class c ON c.oid = polrelid
        WHERE polname = 'tenant' AND relnamespace = home
    LOOP
        EXECUTE format('GRANT SELECT, INSERT ON %s TO bvfs_app', t);
        IF t <> 'audit'::regclass THEN
            EXECUTE format('GRANT UPDATE, DELETE ON %s TO bvfs_app', t);
        END IF;
        -- For pg_dump, which reads in such a transaction. A migration still sees one tenant.
        IF NOT EXISTS (SELECT FROM pg_policy WHERE polrelid = t AND polname = 'dump') THEN
            EXECUTE format('CREATE POLICY dump ON %s FOR SELECT TO pg_database_owner
                USING (current_setting(''transaction_read_only'')::boolean)', t);
        END IF;
    END LOOP;

    FOR t, former IN SELECT DISTINCT c.oid, r.oid FROM pg_class c, aclexplode(relacl), pg_roles r
        WHERE relnamespace = home AND r.oid = grantee AND r.oid <> relowner
        AND rolname ~ '^bvfs[_]app(_[0-9a-f]{12})?$' AND rolname <> 'bvfs_app'
    LOOP
        EXECUTE format('REVOKE ALL ON %s FROM %s CASCADE', t, former);
    END LOOP;
END $$;
