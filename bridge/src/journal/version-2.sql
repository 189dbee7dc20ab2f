-- From version 1 to version 2. A new journal is made by schema.sql and then this.
--
-- A further kind of record, such as an alarm's change or an audited command, gets a table of its own, so that it has
-- its own retention. Its ids come from the counter of chunks and events, so `runs` and `owed` serve it as they are.

-- Each run of the bridge, whose chunks and events have the ids from `first_row` to before `end_row`.
-- `began` and `ended` are by that run's last reading of its clock. `ended` is the last moment at which it is known to
-- have run. None of its live samples is later than `newest`. `elapsed` is the journal's time at its last write.
CREATE TABLE runs (
    first_row INTEGER PRIMARY KEY,
    end_row INTEGER NOT NULL,
    began INTEGER NOT NULL,
    ended INTEGER NOT NULL,
    newest INTEGER NOT NULL,
    elapsed INTEGER NOT NULL
) STRICT;

-- The journal's time when the row was written: see run.rs. Where it is null, `written` stands for it.
ALTER TABLE chunks ADD COLUMN elapsed INTEGER;
ALTER TABLE events ADD COLUMN elapsed INTEGER;

-- Samples of one series from one run of the bridge, in the encoding of segment.rs. They are made from acknowledged
-- chunks, so no outbox has them. `row` and `elapsed` are those of the newest chunk. Ids rise in the order of compaction.
CREATE TABLE segments (
    id INTEGER PRIMARY KEY,
    series INTEGER NOT NULL,
    row INTEGER NOT NULL,
    elapsed INTEGER NOT NULL,
    count INTEGER NOT NULL,
    first INTEGER NOT NULL,
    last INTEGER NOT NULL,
    data BLOB NOT NULL
) STRICT;
CREATE INDEX segments_by_time ON segments (series, first, last);

-- All that version 1 wrote counts as one run, which ended with its last write.
INSERT INTO runs
SELECT 0, id + 1, written, written,
       coalesce((SELECT max(last) FROM (SELECT last FROM chunks ORDER BY id DESC LIMIT 1000)), written), written
FROM (SELECT id, written FROM chunks WHERE id = (SELECT max(id) FROM chunks)
      UNION ALL SELECT id, written FROM events WHERE id = (SELECT max(id) FROM events))
ORDER BY id DESC LIMIT 1;

-- Events and archive records are delivered in turns by device. `device` is the bytes of its name; changes have none.
ALTER TABLE owed ADD COLUMN device BLOB NOT NULL DEFAULT x'';
UPDATE owed SET device = CAST(coalesce(
    (SELECT device FROM events WHERE events.id = owed.id),
    (SELECT device FROM chunks JOIN blocks ON blocks.id = block WHERE chunks.id = owed.id), '') AS BLOB)
WHERE lane < 2;
CREATE INDEX owed_by_device ON owed (outbox, lane, device, id) WHERE lane < 2;
