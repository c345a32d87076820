-- Writes the next batch of several partitions, and returns those whose lease still holds. The
-- batch of any other is left out. A batch that was written already is not written again, so a
-- caller that has lost the answer repeats the call.
CREATE FUNCTION tariffa.write_batches(
    parts int2[], epochs int8[], batches int8[],
    row_parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS int2[] LANGUAGE plpgsql AS $$
DECLARE
    held int2[];
    fresh int2[];
BEGIN
    SELECT coalesce(array_agg(part), '{}'), array_agg(part) FILTER (WHERE is_fresh)
    INTO held, fresh
    FROM (
        SELECT l.part, l.batch < batches[array_position(parts, l.part)] AS is_fresh
        FROM tariffa.leases l
        WHERE l.part = ANY (parts)
            AND l.epoch = epochs[array_position(parts, l.part)]
            AND batches[array_position(parts, l.part)] - l.batch IN (0, 1)
        ORDER BY l.part
        FOR UPDATE
    ) locked;

    -- A repeat writes this too, and so waits for a synchronous standby like the first call.
    UPDATE tariffa.leases SET batch = batches[array_position(parts, part)] WHERE part = ANY (held);

    DELETE FROM tariffa.entries e
    USING unnest(tbls, keys, row_parts, vals) AS r (tbl, key, part, value)
    WHERE r.value IS NULL AND r.part = ANY (fresh)
        AND e.tbl = r.tbl AND e.key = r.key AND e.part = r.part;

    INSERT INTO tariffa.entries
    SELECT * FROM unnest(tbls, keys, row_parts, vals, expiries) AS r (tbl, key, part, value, expires)
    WHERE r.value IS NOT NULL AND r.part = ANY (fresh)
    ON CONFLICT (tbl, key, part) DO UPDATE SET value = excluded.value, expires = excluded.expires;

    RETURN held;
END $$;
