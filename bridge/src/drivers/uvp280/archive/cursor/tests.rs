use std::time::Duration;

use jiff::{civil::date, tz::TimeZone};

use super::*;

fn at(hour: i64, minute: i64) -> DateTime {
    date(2026, 5, 1).at(0, 0, 0, 0) + SignedDuration::from_mins(60 * hour + minute)
}

/// The next period is 10:00 to 11:00.
fn hourly() -> (Grid, Cursor) {
    let grid = Grid::new(TimeZone::UTC, Duration::from_hours(1)).unwrap();
    let cursor = Cursor::starting_now(&grid, at(11, 20));
    (grid, cursor)
}

#[test]
fn a_gap_over_several_periods_is_reported_once() {
    let (grid, mut cursor) = hourly();
    assert_eq!(cursor.advance(at(10, 0)..at(11, 0), &[at(10, 0)..at(10, 40)], None, &grid), []);
    assert_eq!(cursor.advance(at(11, 0)..at(12, 0), &[], Some(at(15, 10)), &grid), [at(10, 40)..at(15, 10)]);
    assert_eq!(cursor.due(&grid, at(15, 59)), None);
    let period = cursor.due(&grid, at(16, 0)).unwrap();
    assert_eq!(period, at(15, 0)..at(16, 0));
    assert_eq!(cursor.advance(period, &[at(15, 10)..at(16, 0)], None, &grid), []);
}

#[test]
fn zero_backfill_leaves_only_the_newest_period() {
    let (grid, mut cursor) = hourly();
    assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(11, 59)), None);
    assert_eq!(cursor.keep_within(SignedDuration::ZERO, &grid, at(20, 5)), Some(at(10, 0)..at(19, 0)));
    assert_eq!(cursor.advance(at(19, 0)..at(20, 0), &[at(19, 0)..at(20, 0)], None, &grid), []);
}

#[test]
fn a_clock_that_is_set_back_and_put_right_repeats_no_period() {
    let (grid, mut cursor) = hourly();
    let ours = at(11, 30);
    assert_eq!((cursor.follow_clock(&grid, at(2, 0), ours), cursor.until), (None, at(10, 0)));
    assert!(cursor.follow_clock(&grid, at(-9000, 5), ours).is_some());
    assert_eq!((cursor.follow_clock(&grid, at(-9000, 6), ours), cursor.until), (None, at(-9001, 0)));
    assert_eq!((cursor.follow_clock(&grid, at(12, 0), ours), cursor.until), (None, at(10, 0)));
}

/// Runs the device's clock through these minutes, and reads each period as it ends. Returns the periods and the gaps.
fn run(cursor: &mut Cursor, grid: &Grid, minutes: std::ops::Range<i64>, lead: i64) -> (Vec<Span>, Vec<Span>) {
    let mut periods = Vec::new();
    let mut gaps = Vec::new();
    for minute in minutes {
        cursor.follow_clock(grid, at(0, minute), at(0, minute - lead));
        while let Some(period) = cursor.due(grid, at(0, minute)) {
            gaps.extend(cursor.advance(period.clone(), std::slice::from_ref(&period), None, grid));
            periods.push(period);
        }
    }
    (periods, gaps)
}

#[test]
fn a_corrected_date_costs_only_the_times_that_were_read_under_it() {
    for lead in [5, 23, 24, 25, 48] {
        let (grid, mut cursor) = hourly();
        run(&mut cursor, &grid, 11 * 60..11 * 60 + 1, 0);
        // At 11:00 the clock jumps ahead, and two hours later it is corrected.
        cursor.advance(at(11, 0)..at(12, 0), &[], Some(at(11 + lead, 0)), &grid);
        let (wrong, _) = run(&mut cursor, &grid, (11 + lead) * 60..(13 + lead) * 60 + 1, lead * 60);
        assert_eq!(wrong.len(), 2);

        let (periods, gaps) = run(&mut cursor, &grid, 13 * 60..70 * 60 + 1, 0);
        let expected = (11..70).map(|hour| at(hour, 0)..at(hour + 1, 0)).filter(|period| !wrong.contains(period));
        assert_eq!(periods, expected.collect::<Vec<_>>(), "{lead}");
        assert_eq!(gaps, [at(11 + lead, 0)..at(13 + lead, 0)], "{lead}");
    }
}

#[test]
fn a_clock_that_goes_back_into_used_times_repeats_none_and_a_correction_is_a_gap() {
    for (lead, gaps) in [(0, vec![at(20, 0)..at(60, 0)]), (-40 * 60, Vec::new())] {
        let (grid, mut cursor) = hourly();
        run(&mut cursor, &grid, 11 * 60..60 * 60 + 1, 0);
        assert_eq!(run(&mut cursor, &grid, 20 * 60..61 * 60 + 1, lead), (vec![at(60, 0)..at(61, 0)], gaps));
    }
}

#[test]
fn version_1_cursors_load_and_are_written_the_same() {
    let stored: serde_json::Value = serde_json::from_str(include_str!("../../cursors-v1.json")).unwrap();
    let hour = |day, hour| date(2026, 12, day).at(hour, 0, 0, 0);
    let cases =
        [("archive/1", hour(25, 8)..hour(25, 9), None), ("archive/2", hour(24, 6)..hour(24, 7), Some(hour(25, 9)))];
    for (key, last, set_back_from) in cases {
        let serial = Some("007351".into());
        let (until, used) = (last.end, SpanSet::default());
        let expected = Cursor { until, accounted: until, last: Some(last), used, serial, set_back_from };
        assert_eq!(serde_json::from_str::<Cursor>(&stored[key].to_string()).unwrap(), expected);
        assert_eq!(serde_json::to_value(&expected).unwrap(), stored[key]);
        assert_eq!(expected.upgraded().used.first_outside(until - MAX_CLOCK_WAIT), until);
    }
}

#[test]
fn the_stored_form_stays_readable() {
    let stored = r#"{"until":"2026-05-01T10:00:00","accounted":"2026-05-01T10:00:00","later":1}"#;
    assert_eq!(serde_json::from_str::<Cursor>(stored).unwrap(), hourly().1);
}
