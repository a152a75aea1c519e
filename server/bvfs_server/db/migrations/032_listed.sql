-- Each name of the present, with what a folder's page sorts by. See db/listed.py.
CREATE TABLE listed (
    tenant_id uuid, parent bytea, name bytea, sort_name bytea NOT NULL, is_folder boolean NOT NULL,
    size bigint NOT NULL, mtime numeric NOT NULL, author text COLLATE "C" NOT NULL,
    PRIMARY KEY (tenant_id, parent, name)
);
-- Their condition also keeps the planner from taking one of them to look for a single name.
CREATE INDEX listed_name ON listed (tenant_id, parent, is_folder, sort_name)
    WHERE name <> '.bvfs';
CREATE INDEX listed_size ON listed (tenant_id, parent, is_folder, size, sort_name)
    WHERE name <> '.bvfs';
CREATE INDEX listed_mtime ON listed (tenant_id, parent, is_folder, mtime, sort_name)
    WHERE name <> '.bvfs';
CREATE INDEX listed_author ON listed (tenant_id, parent, is_folder, author, sort_name)
    WHERE name <> '.bvfs';

CALL contain('listed');

-- A node's columns there. The author is that of its bytes, or else of its last change.
-- A row that stands for forgotten changes names the root, and may be anyone's.
CREATE FUNCTION listed_facts(wanted bytea)
RETURNS TABLE (is_folder boolean, size bigint, mtime numeric, author text) LANGUAGE sql STABLE AS $$
    SELECT n.mode & 61440 = 16384, CASE WHEN n.mode & 61440 = 32768 THEN n.size ELSE 0 END,
        n.mtime_s * 1000000000::numeric + n.mtime_ns,
        coalesce((SELECT v.author FROM version v WHERE v.node = n.id AND v.number = n.version),
            (SELECT c.author FROM change c WHERE c.seq = n.since
                AND c.node <> '\x00000000000000000000000000000000'), '')
    FROM node n WHERE n.id = wanted AND n.until > 9223372036854775806 ORDER BY n.until LIMIT 1
$$;

-- Brings these names, and all names of these nodes, in line with the tree. Every push calls it,
-- and planning its statements would cost more than running them.
CREATE PROCEDURE relist(parents bytea[], names bytea[], sort_names bytea[], nodes bytea[])
LANGUAGE plpgsql SET plan_cache_mode = force_generic_plan AS $$
DECLARE stale record;
BEGIN
    -- One by one, since a join that was planned for a young table would read all of it.
    FOR stale IN SELECT w.* FROM unnest(parents, names) w (p, n),
        LATERAL (SELECT FROM listed WHERE parent = w.p AND name = w.n LIMIT 1) l
    LOOP
        DELETE FROM listed WHERE parent = stale.p AND name = stale.n;
    END LOOP;

    INSERT INTO listed AS l (parent, name, sort_name, is_folder, size, mtime, author)
    SELECT e.parent, e.name, kept.sort_name, f.* FROM unnest(nodes) w (id),
        LATERAL (SELECT parent, name FROM entry
            WHERE node = w.id AND until > 9223372036854775806 OFFSET 0) e,
        LATERAL (SELECT sort_name FROM listed WHERE parent = e.parent AND name = e.name LIMIT 1) kept,
        listed_facts(w.id) f
    ON CONFLICT ON CONSTRAINT listed_pkey DO UPDATE
    SET size = excluded.size, mtime = excluded.mtime, author = excluded.author
    WHERE (l.size, l.mtime, l.author) <> (excluded.size, excluded.mtime, excluded.author);

    INSERT INTO listed (parent, name, sort_name, is_folder, size, mtime, author)
    SELECT w.*, f.* FROM unnest(parents, names, sort_names) w (p, n, s),
        LATERAL (SELECT node FROM entry WHERE parent = w.p AND name = w.n
            AND until > 9223372036854775806 ORDER BY until LIMIT 1) e,
        listed_facts(e.node) f;
END $$;
