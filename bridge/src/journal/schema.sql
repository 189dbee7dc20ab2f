-- Version 1, which version-2.sql extends.
-- Times are milliseconds since 1970, UTC. The ids of blocks, chunks and events rise in the order of writing.

-- Up to 256 series of one device. `span` is the largest `last - first` of its chunks.
CREATE TABLE blocks (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    span INTEGER NOT NULL
) STRICT;
CREATE INDEX blocks_by_device ON blocks (device);

-- A point under one type and unit. Its id is 256 * block id + slot.
-- It is `periodic` if its values are the records of an archive, and `gone` if the point has been removed.
CREATE TABLE series (
    id INTEGER PRIMARY KEY,
    device TEXT NOT NULL,
    name TEXT NOT NULL,
    type TEXT NOT NULL,
    unit TEXT,
    label TEXT NOT NULL,
    periodic INTEGER NOT NULL,
    gone INTEGER NOT NULL
) STRICT;
CREATE INDEX series_by_name ON series (device, name);

-- Samples of one block, in the encoding of chunk.rs. Bit n of `slots` is set if any is in slots 4n to 4n + 3.
CREATE TABLE chunks (
    id INTEGER PRIMARY KEY,
    written INTEGER NOT NULL,
    count INTEGER NOT NULL,
    block INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    slots INTEGER NOT NULL,
    data BLOB NOT NULL
) STRICT;
CREATE INDEX chunks_by_time ON chunks (block, first, last, slots);

-- `data` is the event's JSON message, and `crc` its CRC-32.
CREATE TABLE events (
    id INTEGER PRIMARY KEY,
    written INTEGER NOT NULL,
    device TEXT NOT NULL,
    time INTEGER NOT NULL,
    crc INTEGER NOT NULL,
    data TEXT NOT NULL
) STRICT;
CREATE INDEX events_by_time ON events (device, time);

-- The outboxes: the chunks and events that a receiver has not acknowledged.
-- `outbox` and `lane` are the numbers of `Outbox` and `Queue` in outbox.rs.
CREATE TABLE owed (
    outbox INTEGER NOT NULL,
    lane INTEGER NOT NULL,
    id INTEGER NOT NULL,
    PRIMARY KEY (outbox, lane, id)
) STRICT, WITHOUT ROWID;
CREATE INDEX owed_by_id ON owed (id);

-- How far each driver has read its device's archive or event log. The driver defines the JSON in `value`.
CREATE TABLE cursors (
    device TEXT NOT NULL,
    key TEXT NOT NULL,
    value TEXT NOT NULL,
    PRIMARY KEY (device, key)
) STRICT, WITHOUT ROWID;
