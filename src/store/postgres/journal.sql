-- The journal, and the two ways in which a partition's owner writes.
CREATE TABLE tariffa.journal (
    part int2,
    number int8,
    changes bytea NOT NULL,
    -- XXH3 of the changes, seeded by the number.
    digest int8 NOT NULL,
    PRIMARY KEY (part, number)
) WITH (autovacuum_vacuum_scale_factor = 0.02);

ALTER TABLE tariffa.journal ALTER changes SET STORAGE EXTERNAL;

-- The number of the partition's last entry, so that its loss shows.
ALTER TABLE tariffa.leases ADD entry int8 NOT NULL DEFAULT 0;

-- It has the lease's epoch again, so that a checkpoint is fenced without holding up commits.
CREATE TABLE tariffa.checkpoints (
    part int2 PRIMARY KEY,
    epoch int8 NOT NULL,
    -- Of the last entry of the journal that `entries` has.
    number int8 NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

INSERT INTO tariffa.checkpoints SELECT part, epoch FROM tariffa.leases;

CREATE FUNCTION tariffa.change_entries(
    wanted int2[], row_parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM tariffa.entries e
    USING unnest(tbls, keys, row_parts, vals) AS r (tbl, key, part, value)
    WHERE r.value IS NULL AND r.part = ANY (wanted)
        AND e.tbl = r.tbl AND e.key = r.key AND e.part = r.part;

    INSERT INTO tariffa.entries
    SELECT * FROM unnest(tbls, keys, row_parts, vals, expiries) AS r (tbl, key, part, value, expires)
    WHERE r.value IS NOT NULL AND r.part = ANY (wanted)
    ON CONFLICT (tbl, key, part) DO UPDATE SET value = excluded.value, expires = excluded.expires;
END $$;

-- Writes the next batch of several partitions, and returns those whose lease still holds. The
-- batch of any other is left out. A batch that was written already is not written again, so a
-- caller that has lost the answer repeats the call.
CREATE FUNCTION tariffa.write_batches(
    parts int2[], epochs int8[], batches int8[], numbers int8[], changes bytea[], digests int8[],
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
    UPDATE tariffa.leases
    SET batch = batches[array_position(parts, part)],
        entry = coalesce(numbers[array_position(parts, part)], entry)
    WHERE part = ANY (held);

    INSERT INTO tariffa.journal
    SELECT * FROM unnest(parts, numbers, changes, digests) AS j (part, number, changes, digest)
    WHERE j.number IS NOT NULL AND j.part = ANY (fresh);

    IF cardinality(keys) > 0 THEN
        PERFORM tariffa.change_entries(fresh, row_parts, tbls, keys, vals, expiries);
    END IF;
    RETURN held;
END $$;

-- Writes what a partition's entries after one and up to another come to, and drops them. It
-- refuses if the lease has passed on, or if this is a promoted standby that lacks one of those
-- entries or the checkpoint before. A repeat changes nothing.
CREATE FUNCTION tariffa.write_checkpoint(
    own_part int2, own_epoch int8, after_entry int8, last_entry int8,
    row_parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    written int8;
BEGIN
    SELECT number INTO written FROM tariffa.checkpoints
    WHERE part = own_part AND epoch = own_epoch FOR UPDATE;
    IF written = after_entry AND (SELECT entry FROM tariffa.leases WHERE part = own_part) >= last_entry THEN
        PERFORM tariffa.change_entries(ARRAY[own_part], row_parts, tbls, keys, vals, expiries);
        DELETE FROM tariffa.journal WHERE part = own_part AND number > written AND number <= last_entry;
        UPDATE tariffa.checkpoints SET number = last_entry WHERE part = own_part;
        RETURN true;
    END IF;
    RETURN written IS NOT DISTINCT FROM last_entry;
END $$;
