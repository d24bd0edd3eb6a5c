\echo Use "CREATE EXTENSION mlcache_hints" to load this file. \quit

-- The schema may have been there already. Whoever can create objects in it could have them run by
-- a superuser who reads a view.
DO $$
BEGIN
    IF EXISTS (
        SELECT FROM pg_catalog.pg_namespace
        LEFT JOIN pg_catalog.aclexplode(nspacl) acl ON acl.privilege_type = 'CREATE'
        WHERE nspname = 'mlcache' AND EXISTS (
            VALUES (nspowner), (coalesce(acl.grantee, nspowner))
            EXCEPT SELECT oid FROM pg_catalog.pg_roles WHERE rolsuper))
    THEN
        RAISE 'a role that is not a superuser owns schema mlcache, or can create objects in it'
        USING ERRCODE = 'insufficient_privilege',
            HINT = 'Drop that schema, create it as a superuser, and revoke CREATE on it from others.';
    END IF;
END $$;

-- Building blocks. Names that start with an underscore are not for users' programs.

CREATE FUNCTION _counters(c bigint[])
RETURNS TABLE (
    buffer_hits bigint, reads bigint,
    os_cache_hits bigint, proxy_hits bigint, server_hits bigint, disk_reads bigint,
    demotes bigint, errors bigint, mismatches bigint,
    buffer_hit_ratio float8, tier_hit_ratio float8,
    fills bigint, dropped bigint, tier_time_ms float8, disk_time_ms float8, demote_time_ms float8)
LANGUAGE sql IMMUTABLE PARALLEL SAFE ROWS 1
BEGIN ATOMIC
    SELECT c[1], c[2] + c[3] + c[4] + c[5],
           c[2], c[3], c[4], c[5],
           c[6], c[9], c[10],
           c[1]::float8 / nullif(c[1] + c[2] + c[3] + c[4] + c[5], 0)::float8,
           (c[3] + c[4])::float8 / nullif(c[3] + c[4] + c[5], 0)::float8,
           c[7], c[8], c[11]::float8 / 1e6::float8, c[12]::float8 / 1e6::float8,
           c[13]::float8 / 1e6::float8;
END;

CREATE FUNCTION _range(relid oid, part text) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(
    (SELECT CASE WHEN relkind <> 'i' THEN 'heap' WHEN amname = 'btree' THEN 'leaves' ELSE 'index' END
     FROM pg_class LEFT JOIN pg_am ON pg_am.oid = relam
     WHERE pg_class.oid = relid AND part = 'main'),
    part);

-- A relation of another database or cluster is known by its numbers only.
CREATE FUNCTION _relation(relid oid, database oid, relfilenode oid) RETURNS text
LANGUAGE sql STABLE PARALLEL SAFE
RETURN coalesce(relid::regclass::text, database::text || '/' || relfilenode::text);

CREATE VIEW _files AS
SELECT c.oid AS relid,
       CASE WHEN relisshared THEN 0 ELSE d.oid END AS database,
       pg_catalog.pg_relation_filenode(c.oid) AS relfilenode
FROM pg_class c, pg_database d
WHERE datname = current_database() AND relpersistence <> 't';

CREATE FUNCTION _stats()
RETURNS TABLE (instance text, tier text, counts bigint[])
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'read_stats_wrapper';

CREATE FUNCTION _instances()
RETURNS TABLE (instance text, is_local boolean, counts bigint[], share float8, cached_blocks bigint)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'read_instances_wrapper';

CREATE FUNCTION _relations()
RETURNS TABLE (database oid, relfilenode oid, counts bigint[])
LANGUAGE c AS 'MODULE_PATHNAME', 'read_relations_wrapper';

CREATE FUNCTION _ranges()
RETURNS TABLE (
    database oid, relfilenode oid, part text, pattern text, blocks bigint, accesses float8,
    marginal_gain float8, advised boolean, buffer_blocks bigint, placed bigint[], shared boolean,
    predicted float8, observed float8)
LANGUAGE c AS 'MODULE_PATHNAME', 'read_ranges_wrapper';

CREATE FUNCTION _partitions()
RETURNS TABLE (
    system_identifier bigint, is_local boolean, database oid, relfilenode oid, part text,
    blocks bigint, policy text, shared boolean, clients bigint, hits bigint)
LANGUAGE c AS 'MODULE_PATHNAME', 'read_partitions_wrapper';

CREATE FUNCTION _sizing()
RETURNS TABLE (factor float8, blocks bigint, hit_ratio float8, reads bigint)
LANGUAGE c ROWS 5 AS 'MODULE_PATHNAME', 'read_sizing_wrapper';

CREATE FUNCTION _servers()
RETURNS TABLE (
    address text, is_up boolean, capacity_blocks bigint, cached_blocks bigint, reads bigint, hits bigint)
LANGUAGE c ROWS 5 AS 'MODULE_PATHNAME', 'read_servers_wrapper';

CREATE FUNCTION _round_trip()
RETURNS TABLE (outcome text, cause text, time_ms float8)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'round_trip_wrapper';

CREATE FUNCTION _plan(query text)
RETURNS TABLE (
    relid oid, part text, pattern text, blocks bigint, accesses float8, marginal_gain float8)
LANGUAGE c ROWS 10 AS 'MODULE_PATHNAME', 'read_plan_wrapper';

-- Views

CREATE VIEW stats AS
SELECT c.*, instance, tier
FROM _stats(), _counters(counts) c;
COMMENT ON VIEW stats IS 'where this instance''s reads were served';

CREATE VIEW instances AS
SELECT instance, c.*, share, cached_blocks, is_local
FROM _instances(), _counters(counts) c
ORDER BY instance;
COMMENT ON VIEW instances IS 'where the reads of every instance on the cache were served';

CREATE VIEW relations AS
SELECT relid::regclass::text AS relation, c.*, relid
FROM _relations() JOIN _files USING (database, relfilenode), _counters(counts) c;
COMMENT ON VIEW relations IS 'where the reads of each table and index in this database were served';

CREATE VIEW ranges AS
SELECT _relation(relid, database, relfilenode) AS relation, _range(relid, part) AS range,
       pattern, blocks, accesses, marginal_gain, buffer_blocks,
       placed[1] AS proxy_allocated, placed[2] AS proxy_blocks,
       placed[3] AS server_allocated, placed[4] AS server_blocks,
       shared, advised, relid, predicted, observed
FROM _ranges() LEFT JOIN _files USING (database, relfilenode)
ORDER BY marginal_gain DESC;
COMMENT ON VIEW ranges IS 'this instance''s hints, and where each range is placed';

CREATE VIEW partitions AS
SELECT _relation(relid, p.database, p.relfilenode) AS relation,
       coalesce(_range(relid, part), 'unhinted') AS range,
       blocks, policy, shared, clients, hits, system_identifier, relid
FROM _partitions() p
LEFT JOIN _files f ON is_local AND (f.database, f.relfilenode) = (p.database, p.relfilenode)
ORDER BY blocks DESC;
COMMENT ON VIEW partitions IS 'how the server divides its memory';

CREATE VIEW sizing AS
SELECT factor, pg_size_pretty(blocks * 8192) AS size, hit_ratio, blocks, reads
FROM _sizing()
ORDER BY factor;
COMMENT ON VIEW sizing IS 'the predicted hit ratio of the servers'' memory at other sizes';

CREATE VIEW servers AS
SELECT * FROM _servers() ORDER BY address;
COMMENT ON VIEW servers IS 'the servers that this instance''s proxy uses';

-- Functions

CREATE FUNCTION explain(query text)
RETURNS TABLE (
    relation text, range text, pattern text, blocks bigint, accesses float8, marginal_gain float8)
LANGUAGE sql ROWS 10
BEGIN ATOMIC
    SELECT relid::regclass::text, _range(relid, part), p.pattern, p.blocks, p.accesses, p.marginal_gain
    FROM _plan(query) p
    ORDER BY 6 DESC, 1, 2;
END;
COMMENT ON FUNCTION explain(text) IS 'the hints of a query, without running it';

CREATE FUNCTION survey() RETURNS bigint
LANGUAGE c SET search_path = pg_catalog, pg_temp
AS 'MODULE_PATHNAME', 'survey_database_wrapper';
COMMENT ON FUNCTION survey() IS 'learn this database''s pages, to hit on what other instances loaded';

CREATE FUNCTION survey(relation regclass) RETURNS bigint
LANGUAGE c SET search_path = pg_catalog, pg_temp
AS 'MODULE_PATHNAME', 'survey_relation_wrapper';
COMMENT ON FUNCTION survey(regclass) IS 'learn the pages of a relation, its partitions and its indexes';

CREATE FUNCTION forget() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'forget_all_wrapper';
COMMENT ON FUNCTION forget() IS 'read every page of this instance from its file again';

CREATE FUNCTION forget(relation regclass) RETURNS void
LANGUAGE c SET search_path = pg_catalog, pg_temp
AS 'MODULE_PATHNAME', 'forget_relation_wrapper';
COMMENT ON FUNCTION forget(regclass) IS 'read a relation, its partitions and its indexes from their files again';

CREATE FUNCTION set_hint(
    relation regclass, pattern text DEFAULT 'auto', skew float8[] DEFAULT NULL, weight float8 DEFAULT 1)
RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'set_hint_wrapper';
COMMENT ON FUNCTION set_hint IS 'overrule what the plans say about a relation';

CREATE FUNCTION reset_stats() RETURNS void
LANGUAGE c AS 'MODULE_PATHNAME', 'reset_stats_wrapper';
COMMENT ON FUNCTION reset_stats IS 'set this instance''s counters to zero';

-- Privileges. Anyone may call explain, which checks what EXPLAIN checks.

GRANT USAGE ON SCHEMA mlcache TO PUBLIC;
REVOKE ALL ON FUNCTION
    _stats, _instances, _relations, _ranges, _partitions, _sizing, _servers, _round_trip,
    survey(), survey(regclass), forget(), forget(regclass), set_hint, reset_stats
FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _stats, _instances, _relations, _ranges, _partitions, _sizing, _servers TO pg_monitor;
GRANT SELECT ON stats, instances, relations, ranges, partitions, sizing, servers TO pg_monitor;
