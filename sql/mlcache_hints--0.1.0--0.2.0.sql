\echo Use "ALTER EXTENSION mlcache_hints UPDATE" to load this file. \quit

CREATE FUNCTION _link()
RETURNS TABLE (
    state text, since timestamptz, reason text, outages bigint, down_time_ms float8,
    read_share float8, shed_reads bigint, is_direct boolean)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'read_link_wrapper';

CREATE FUNCTION _modes()
RETURNS TABLE (os_cache text, data_bytes bigint, room_bytes bigint, is_dormant boolean, is_steering boolean)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'read_modes_wrapper';

CREATE FUNCTION _page_map()
RETURNS TABLE (
    known_blocks bigint, capacity_blocks bigint, used_bytes bigint, reserved_bytes bigint,
    evicted_blocks bigint)
LANGUAGE c ROWS 1 AS 'MODULE_PATHNAME', 'read_page_map_wrapper';

CREATE VIEW link AS SELECT * FROM _link();
COMMENT ON VIEW link IS 'whether this instance reaches the tier, since when, and if not, why';

CREATE VIEW modes AS SELECT * FROM _modes();
COMMENT ON VIEW modes IS 'what the automatic settings have chosen for this instance';

CREATE VIEW page_map AS SELECT * FROM _page_map();
COMMENT ON VIEW page_map IS 'how full this instance''s page map is, and how much it has had to forget';

REVOKE ALL ON FUNCTION _link, _modes, _page_map FROM PUBLIC;
GRANT EXECUTE ON FUNCTION _link, _modes, _page_map TO pg_monitor;
GRANT SELECT ON link, modes, page_map TO pg_monitor;
