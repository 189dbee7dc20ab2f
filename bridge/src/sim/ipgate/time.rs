//! The times in archive queries: `dd.mm.yyyy hh:mm`, where any field may be `T` (as now) or `T-n`.

use jiff::{Span, civil::DateTime};

pub(super) fn parse(text: &str, now: DateTime) -> Option<DateTime> {
    let (date, time) = text.trim().split_once(' ')?;
    let fields: Vec<_> = date.split('.').chain(time.split(':')).collect();
    let [day, month, year, hour, minute] = fields[..] else { return None };
    let small = |text, now: i8| field(text, now.into()).and_then(|(base, shift)| Some((base.try_into().ok()?, shift)));
    let (year, years) = field(year, now.year())?;
    let (month, months) = small(month, now.month())?;
    let (day, days) = small(day, now.day())?;
    let (hour, hours) = small(hour, now.hour())?;
    let (minute, minutes) = small(minute, now.minute())?;
    let span = Span::new();
    let start = DateTime::new(year, month, day, hour, minute, 0, 0).ok()?;
    let date_shifts = [span.try_years(years), span.try_months(months), span.try_days(days)];
    let mut shifts = date_shifts.into_iter().chain([span.try_hours(hours), span.try_minutes(minutes)]);
    shifts.try_fold(start, |time, shift| time.checked_add(shift.ok()?).ok())
}

/// A field's value, and how far to move from it.
fn field(text: &str, now: i16) -> Option<(i16, i64)> {
    match text.strip_prefix('T') {
        Some("") => Some((now, 0)),
        Some(shift) if shift.starts_with(['+', '-']) => Some((now, shift.parse().ok()?)),
        _ => Some((text.parse().ok()?, 0)),
    }
}

#[cfg(test)]
mod tests {
    use jiff::civil::date;

    use super::*;

    #[test]
    fn relative_fields_borrow_from_the_larger_ones() {
        let now = date(2025, 3, 1).at(0, 20, 45, 0);
        assert_eq!(parse("T-1.T.T 0:0", now), Some(date(2025, 2, 28).at(0, 0, 0, 0)));
        assert_eq!(parse("T.T.T T-1:T ", now), Some(date(2025, 2, 28).at(23, 20, 0, 0)));
        assert_eq!(parse("05.11.2024 7:03", now), Some(date(2024, 11, 5).at(7, 3, 0, 0)));
        assert_eq!(parse("05.11.2024 7:03:00", now), None);
    }
}
