-- What format 2 adds: the journal, the map of partitions, and the ways in which an owner writes.
ALTER TABLE tariffa.shard
    -- Only the first shard's count: the shard of each partition, and the shards that have had tables.
    ADD homes int2[],
    ADD made int2[],
    -- A node has found that commits are gone which it has answered.
    ADD is_damaged bool NOT NULL DEFAULT false;

UPDATE tariffa.shard SET
    homes = ARRAY(SELECT part % shards FROM generate_series(0, partitions - 1) part ORDER BY part),
    made = '{0}';

-- How many shards the node's configuration names, and what stands for its token.
ALTER TABLE tariffa.nodes ADD shards int2 NOT NULL, ADD seal bytea NOT NULL;

-- The shard that has the partition from now on.
ALTER TABLE tariffa.leases DROP batch, ADD moved_to int2;

-- A node's run of commits on this shard. No row is deleted: it proves that they are here.
CREATE TABLE tariffa.writers (
    id int8 PRIMARY KEY,
    batch int8 NOT NULL DEFAULT 0,
    -- By partition, the last entry that it has written, so that a loss shows. Null once
    -- checkpoints have them all.
    entries int8[]
) WITH (fillfactor = 10);

-- One row for a commit, with an entry for each of the node's partitions that has changed.
CREATE TABLE tariffa.journal (
    writer int8,
    batch int8,
    -- By partition.
    numbers int8[] NOT NULL,
    -- Compressed by the node.
    changes bytea NOT NULL,
    -- XXH3 of the changes, seeded by the batch.
    digest int8 NOT NULL,
    PRIMARY KEY (writer, batch)
) WITH (toast_tuple_target = 8160);

ALTER TABLE tariffa.journal ALTER changes SET STORAGE EXTERNAL;

-- It has the lease's epoch again, so that a checkpoint is fenced without holding up commits.
CREATE TABLE tariffa.checkpoints (
    part int2 PRIMARY KEY,
    epoch int8 NOT NULL,
    -- Of the last entry of the journal that `entries` has.
    number int8 NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

INSERT INTO tariffa.checkpoints SELECT part, epoch FROM tariffa.leases;

CREATE FUNCTION tariffa.change_entries(
    parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS void LANGUAGE plpgsql AS $$
BEGIN
    DELETE FROM tariffa.entries e
    USING unnest(tbls, keys, parts, vals) AS r (tbl, key, part, value)
    WHERE r.value IS NULL AND e.tbl = r.tbl AND e.key = r.key AND e.part = r.part;

    INSERT INTO tariffa.entries
    SELECT * FROM unnest(tbls, keys, parts, vals, expiries) AS r (tbl, key, part, value, expires)
    WHERE r.value IS NOT NULL
    ON CONFLICT (tbl, key, part) DO UPDATE SET value = excluded.value, expires = excluded.expires;
END $$;

-- Notes the loss if a writer's answered batch is not here, and says whether all is well.
CREATE FUNCTION tariffa.is_whole(own_id int8, answered int8) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    IF answered > coalesce((SELECT batch FROM tariffa.writers WHERE id = own_id), 0) THEN
        UPDATE tariffa.shard SET is_damaged = true WHERE NOT is_damaged;
    END IF;
    RETURN NOT (SELECT is_damaged FROM tariffa.shard);
END $$;

-- Commits share the advisory lock 3870. Whoever holds it alone sees none under way: that is how a
-- lease changes hands, and how the snapshots of several shards are of one moment.

-- Begins a new epoch for each of the partitions that no other living node holds. `epochs` are by
-- partition, as the caller has seen them.
CREATE FUNCTION tariffa.take(node text, epochs int8[])
RETURNS TABLE (taken_part int2, new_epoch int8) LANGUAGE plpgsql AS $$
BEGIN
    -- A checkpoint that is under way is waited for first, so that no commit has to.
    PERFORM FROM tariffa.checkpoints WHERE epochs[part + 1] IS NOT NULL ORDER BY part FOR UPDATE;
    PERFORM pg_advisory_xact_lock(3870);
    RETURN QUERY WITH taken AS (
        UPDATE tariffa.leases l SET owner = node, epoch = epoch + 1
        WHERE epoch = epochs[part + 1] AND moved_to IS NULL AND NOT EXISTS (
            SELECT FROM tariffa.nodes WHERE id = l.owner AND id <> node AND until > clock_timestamp())
        RETURNING part, epoch
    )
    UPDATE tariffa.checkpoints c SET epoch = taken.epoch FROM taken
    WHERE c.part = taken.part RETURNING c.part, c.epoch;
END $$;

-- Writes a writer's next batch, all or nothing. It returns the partitions whose leases have passed
-- on, and writes only if there are none. A batch that was written already is not written again,
-- so a caller that has lost the answer repeats the call.
CREATE FUNCTION tariffa.write_batch(
    own_id int8, own_batch int8, epochs int8[], lasts int8[], numbers int8[], changes bytea, digest int8,
    parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS int2[] LANGUAGE plpgsql AS $$
DECLARE
    lost int2[];
BEGIN
    PERFORM pg_advisory_xact_lock_shared(3870);
    IF own_batch = 1 THEN
        INSERT INTO tariffa.writers VALUES (own_id) ON CONFLICT DO NOTHING;
    END IF;

    UPDATE tariffa.writers SET batch = own_batch, entries = lasts
    WHERE id = own_id AND batch = own_batch - 1
        AND NOT EXISTS (SELECT FROM tariffa.leases WHERE epoch <> epochs[part + 1])
        AND NOT (SELECT is_damaged FROM tariffa.shard);
    IF FOUND THEN
        IF length(changes) > 0 THEN
            INSERT INTO tariffa.journal VALUES (own_id, own_batch, numbers, changes, digest);
        END IF;
        IF cardinality(keys) > 0 THEN
            PERFORM tariffa.change_entries(parts, tbls, keys, vals, expiries);
        END IF;
        RETURN '{}';
    END IF;

    -- A repeat writes too, and so waits for a synchronous standby like the first call.
    UPDATE tariffa.writers SET batch = batch WHERE id = own_id AND batch = own_batch;
    IF FOUND THEN
        RETURN '{}';
    END IF;
    SELECT array_agg(part) INTO lost FROM tariffa.leases WHERE epoch <> epochs[part + 1];
    -- With none, this is a promoted standby that lacks the batch before. Null stands for all.
    RETURN lost;
END $$;

-- Writes what a partition's entries after one and up to another come to. It refuses if the lease
-- has passed on, or if this is a promoted standby that lacks one of those entries or the checkpoint
-- before. A repeat changes nothing. The `new_` rows are most likely not there yet, which halves their cost.
CREATE FUNCTION tariffa.write_checkpoint(
    own_part int2, own_epoch int8, after_entry int8, last_entry int8,
    parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[],
    new_parts int2[], new_tbls int2[], new_keys bytea[], new_vals bytea[], new_expiries int8[]
) RETURNS bool LANGUAGE plpgsql AS $$
DECLARE
    written int8;
BEGIN
    SELECT number INTO written FROM tariffa.checkpoints
    WHERE part = own_part AND epoch = own_epoch FOR UPDATE;
    IF written = after_entry AND (SELECT max(entries[own_part + 1]) FROM tariffa.writers) >= last_entry THEN
        PERFORM tariffa.change_entries(parts, tbls, keys, vals, expiries);
        BEGIN
            INSERT INTO tariffa.entries
            SELECT unnest(new_tbls), unnest(new_keys), own_part, unnest(new_vals), unnest(new_expiries);
        EXCEPTION WHEN unique_violation THEN
            PERFORM tariffa.change_entries(new_parts, new_tbls, new_keys, new_vals, new_expiries);
        END;
        UPDATE tariffa.checkpoints SET number = last_entry WHERE part = own_part;
        RETURN true;
    END IF;
    RETURN written IS NOT DISTINCT FROM last_entry;
END $$;

-- Writes entries of a partition that is moving here, in the place of those in a range of a table.
-- It refuses if a later epoch has begun to move it, or serves it.
CREATE FUNCTION tariffa.fill(
    own_part int2, own_epoch int8, last_entry int8, own_tbl int2, first_key bytea, end_key bytea,
    parts int2[], tbls int2[], keys bytea[], vals bytea[], expiries int8[]
) RETURNS bool LANGUAGE plpgsql AS $$
BEGIN
    INSERT INTO tariffa.checkpoints AS c VALUES (own_part, own_epoch, last_entry)
    ON CONFLICT (part) DO UPDATE SET epoch = own_epoch, number = last_entry WHERE c.epoch <= own_epoch;
    IF NOT FOUND THEN
        RETURN false;
    END IF;
    INSERT INTO tariffa.leases (part, epoch) VALUES (own_part, own_epoch)
    ON CONFLICT (part) DO UPDATE SET epoch = own_epoch;
    DELETE FROM tariffa.entries
    WHERE tbl = own_tbl AND key >= first_key AND key < end_key AND part = own_part;
    PERFORM tariffa.change_entries(parts, tbls, keys, vals, expiries);
    RETURN true;
END $$;
