-- What one shard holds. This runs once, in the transaction that fills `shard` and `leases`.
CREATE TABLE tariffa.shard (
    -- Negative while the shard is being upgraded to that format.
    format int4 NOT NULL,
    number int2 NOT NULL,
    -- When this one was made.
    shards int2 NOT NULL,
    partitions int2 NOT NULL,
    -- While `tariffa migrate` fills the shard, and after it has failed.
    migrating bool NOT NULL DEFAULT false
);

CREATE TABLE tariffa.nodes (
    id text PRIMARY KEY,
    address text NOT NULL,
    joined bigserial,
    leaving bool NOT NULL,
    until timestamptz NOT NULL,
    -- The newest format that the node can write. It has no default, so a node of format 1 cannot join.
    version int4 NOT NULL
);

-- A lease lasts as long as its owner's row in `nodes`.
CREATE TABLE tariffa.leases (
    part int2 PRIMARY KEY,
    owner text,
    epoch int8 NOT NULL DEFAULT 0,
    -- Only format 1 has this.
    batch int8 NOT NULL DEFAULT 0
) WITH (fillfactor = 10);

CREATE TABLE tariffa.entries (
    tbl int2,
    key bytea,
    part int2,
    value bytea NOT NULL,
    -- Microseconds since 1970.
    expires int8,
    PRIMARY KEY (tbl, key, part)
) WITH (fillfactor = 80, autovacuum_vacuum_scale_factor = 0.02);

CREATE INDEX ON tariffa.entries (expires) WHERE expires IS NOT NULL;
