-- Behind a pooler LISTEN hears nothing, so each listener compares these. It ends in no tenant.
CREATE FUNCTION heads() RETURNS TABLE (id uuid, head bigint) LANGUAGE plpgsql AS $$
BEGIN
    FOR id IN SELECT t.id FROM tenant t LOOP
        PERFORM set_config('bvfs.tenant', id::text, true);
        head := (SELECT h.seq FROM head h);
        RETURN NEXT;
    END LOOP;
    PERFORM set_config('bvfs.tenant', '', true);
END $$;
