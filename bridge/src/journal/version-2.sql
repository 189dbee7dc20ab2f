-- From version 1 to version 2. A new journal is made by schema.sql and then this.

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

-- All that version 1 wrote counts as one run, which ended with its last write.
INSERT INTO runs
SELECT 0, id + 1, written, written,
       coalesce((SELECT max(last) FROM (SELECT last FROM chunks ORDER BY id DESC LIMIT 1000)), written), written
FROM (SELECT id, written FROM chunks WHERE id = (SELECT max(id) FROM chunks)
      UNION ALL SELECT id, written FROM events WHERE id = (SELECT max(id) FROM events))
ORDER BY id DESC LIMIT 1;
