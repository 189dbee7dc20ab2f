use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use jiff::tz::TimeZone;

use super::*;
use crate::hub::{
    Changes, Feed, Hub, JournalSink, Records, Rules, Status, StoreError, StoreReply, Update, UploadError, UploadHandler,
};
use crate::model::Clock;

struct Site {
    object: &'static str,
    device: Arc<Device>,
    station: Arc<Station>,
    feed: Feed,
    hub: Arc<Hub>,
}

impl Site {
    fn new(cursors: Vec<(String, String)>) -> Self {
        Self::of("MILL-k010", cursors)
    }

    fn of(object: &'static str, cursors: Vec<(String, String)>) -> Self {
        Self::with_clock(object, cursors, Clock::made_up("2027-01-01T00:00Z"))
    }

    fn with_clock(object: &'static str, cursors: Vec<(String, String)>, clock: Clock) -> Self {
        let hub = Hub::with_clock(clock);
        let (device, _) = hub.add("gas", KIND.profile, Rules { timeout: Duration::ZERO, ..Rules::default() });
        device.resume(cursors);
        let station = Station::open(device.clone(), object, TimeZone::get("Europe/Berlin").unwrap());
        Self { object, device, station, feed: hub.subscribe(), hub: hub.into() }
    }

    /// Each row is a date, an hour and a value.
    async fn upload(&self, rows: &[(&str, u8, f64)]) -> Result<usize, UploadError> {
        let rows: String = rows.iter().map(|(date, hour, value)| format!("{date} {hour} Ok {value} 1 2 3\n")).collect();
        self.station.take(format!("{}\n\nv001\n n1\n{rows}", self.object.to_uppercase()).as_bytes()).await
    }

    fn cursors(&self, keys: &[&str]) -> Vec<(String, String)> {
        keys.iter()
            .map(|&key| (key.into(), self.device.cursor::<serde_json::Value>(key).unwrap().to_string()))
            .collect()
    }

    fn shown(&self) -> Option<String> {
        let table = self.device.table();
        table.find("v001/n1/value").map(|(_, entry)| brief(&entry.sample))
    }

    /// What was recorded since the last call.
    fn history(&mut self) -> Vec<String> {
        let updates = std::iter::from_fn(|| self.feed.try_next());
        let records =
            updates.filter_map(|it| if let Update::Recorded(_, it) = it { Some(it.values.clone()) } else { None });
        records.flatten().filter(|it| it.point.name.ends_with("value")).map(|it| brief(&it.sample)).collect()
    }
}

fn brief(sample: &crate::model::Sample) -> String {
    format!("{} {}", sample.time.strftime("%d.%m %H"), sample.reading.value().unwrap())
}

#[tokio::test]
async fn every_row_is_recorded_once_and_the_newest_is_shown() {
    let mut site = Site::new(vec![]);
    let report = [("03.02.25", 6, 2.0), ("03.02.25", 5, 1.0)];
    assert_eq!((site.upload(&report).await, site.upload(&report).await), (Ok(10), Ok(10)));
    assert_eq!(site.history(), ["03.02 04 1", "03.02 05 2"]);

    site.upload(&[("01.02.25", 5, 7.0)]).await.unwrap();
    assert_eq!((site.history(), site.shown().unwrap()), (vec!["01.02 04 7".into()], "03.02 05 2".into()));

    site.upload(&[("03.02.25", 6, 2.5)]).await.unwrap();
    site.upload(&report).await.unwrap();
    assert_eq!((site.history(), site.shown().unwrap()), (vec!["03.02 05 2.5".into()], "03.02 05 2.5".into()));
}

#[tokio::test]
async fn a_restart_shows_the_newest_row_and_knows_even_a_long_report() {
    let (site, start) = (Site::new(vec![]), jiff::civil::date(2024, 4, 1));
    let days: Vec<_> =
        start.series(jiff::Span::new().days(1)).take(120).map(|it| it.strftime("%d.%m.%y").to_string()).collect();
    let report: Vec<_> = days.iter().flat_map(|day| (0..24).map(move |hour| (day.as_str(), hour, 1.0))).collect();
    site.upload(&report).await.unwrap();
    let mut restarted = Site::new(site.cursors(&["newest", "v001/n1"]));
    assert_eq!(restarted.shown().unwrap(), "29.07 21 1");
    restarted.upload(&report).await.unwrap();
    assert_eq!(restarted.history(), [""; 0]);
}

/// Node `n2` had 2,210 hours from 1 April 2024. The fixture keeps only the last two of its stored `rows`.
#[tokio::test]
async fn version_1_cursors_restore_the_newest_rows_and_the_known_ones() {
    let stored: serde_json::Map<_, _> = serde_json::from_str(include_str!("cursors-v1.json")).unwrap();
    let cursors: Vec<_> = stored.into_iter().map(|(key, json)| (key, json.to_string())).collect();
    assert_eq!(Site::of("Forge", cursors.clone()).shown(), None);

    let mut site = Site::new(cursors);
    let restored = ["n1/value", "n1/status", "n1/field5", "n1/field6", "n1/field7", "n2/value"]
        .map(|name| brief(&site.device.table().find(&format!("v001/{name}")).unwrap().1.sample));
    assert_eq!(
        restored,
        ["03.02 05 2.5", "03.02 05 \"Nepolnyj\"", "03.02 05 1", "03.02 05 2", "03.02 05 3", "01.07 23 1"]
    );

    let known_and_new = "Mill-k010\n\nv001\n\
        n1\n03.02.25 5 Polnyj 120.5 300.0 6.000 11.5\n03.02.25 6 Nepolnyj 2.5 1 2 3\n03.02.25 7 Ok 7 1 2 3\n\
        n2\n01.04.24 0 Ok 9 1 2 3\n01.04.24 1 Ok 9 1 2 3\n02.07.24 1 Ok 1 1 2 3\n02.07.24 2 Ok 8 1 2 3\n";
    site.station.take(known_and_new.as_bytes()).await.unwrap();
    assert_eq!(site.history(), ["03.02 06 7", "02.07 00 8"]);
}

#[tokio::test]
async fn another_object_inherits_no_rows() {
    let (mill, row) = (Site::new(vec![]), [("03.02.25", 6, 2.0)]);
    mill.upload(&row).await.unwrap();
    let upgraded = Site::new(mill.cursors(&["newest", "v001/n1"]));
    for earlier in [mill, upgraded] {
        let cursors = earlier.cursors(&["newest", "object", "v001/n1"]);
        assert_eq!(Site::of("mill-K010", cursors.clone()).shown().unwrap(), "03.02 05 2");
        let mut forge = Site::of("Forge", cursors);
        assert_eq!(forge.shown(), None);
        forge.upload(&row).await.unwrap();
        assert_eq!(forge.history(), ["03.02 05 2"]);
    }
}

#[tokio::test]
async fn the_newest_row_comes_back_with_its_own_hour_after_a_reset() {
    let site = Site::new(vec![]);
    site.upload(&[("03.02.25", 6, 2.0)]).await.unwrap();
    site.station.reset();
    site.device.batch().set_status(Status::Offline("the bridge was paused".into()));
    site.station.poll().await.unwrap();
    assert_eq!(site.shown().unwrap(), "03.02 05 2");
}

#[tokio::test]
async fn a_report_is_taken_while_the_bridges_clock_is_unset_or_behind() {
    for time in ["1970-01-01T00:00Z", "2027-01-01T00:00Z"] {
        let mut site = Site::with_clock("Mill", vec![], Clock::made_up(time));
        site.upload(&[("03.02.27", 6, 2.0)]).await.unwrap();
        assert_eq!((site.history(), site.shown().unwrap()), (vec!["03.02 05 2".into()], "03.02 05 2".into()));
    }
}

#[tokio::test]
async fn a_row_from_the_future_does_not_hold_the_points() {
    let site = Site::with_clock("Mill", vec![], Clock::made_up("2027-02-03T12:00Z"));
    site.upload(&[("03.03.27", 6, 9.0)]).await.unwrap();
    site.upload(&[("03.02.27", 6, 2.0)]).await.unwrap();
    assert_eq!(site.shown().unwrap(), "03.02 05 2");
}

#[tokio::test]
async fn the_hour_that_daylight_saving_repeats_is_two_hours() {
    let (mut together, mut apart) = (Site::new(vec![]), Site::new(vec![]));
    let rows = [("26.10.25", 2, 1.0), ("26.10.25", 2, 2.0)];
    for _ in 0..2 {
        together.upload(&rows).await.unwrap();
        apart.upload(&rows[..1]).await.unwrap();
        apart.upload(&rows[1..]).await.unwrap();
    }
    assert_eq!([together.history(), apart.history()], [["26.10 00 1", "26.10 01 2"]; 2]);
}

#[tokio::test]
async fn a_faulty_or_foreign_report_changes_nothing() {
    let mut site = Site::new(vec![]);
    for (date, cause) in [("31.02.25", "a date"), ("01.01.2999", "future")] {
        let failure = site.upload(&[("03.02.25", 5, 1.0), (date, 5, 1.0)]).await;
        assert!(matches!(&failure, Err(UploadError::Malformed(it)) if it.starts_with("line 6") && it.contains(cause)));
    }
    let foreign = site.station.take(b"Forge\nv1\nn1\n03.02.25 5 Ok 1 2 3 4").await;
    assert_eq!(foreign, Err(UploadError::NotMine("Forge".into())));
    assert_eq!((site.history(), site.shown()), (vec![], None));
}

/// Refuses its first records, as a journal with a full queue does.
struct RefusesOnce(AtomicBool);

impl JournalSink for RefusesOnce {
    fn store_changes(&self, _: &Arc<Changes>) {}

    fn checkpoint(&self, _: std::ops::Range<i64>) {}

    fn store_records(&self, device: &Arc<Device>, all: Vec<Records>, reply: StoreReply) -> Result<(), StoreError> {
        if self.0.swap(false, Ordering::Relaxed) {
            return Err(StoreError::TooSlow);
        }
        let device = device.clone();
        tokio::spawn(async move {
            all.into_iter().for_each(|records| device.publish_records(records));
            reply.send(Ok(()))
        });
        Ok(())
    }
}

#[tokio::test]
async fn a_report_that_the_journal_refused_can_be_sent_again() {
    let mut site = Site::new(Vec::new());
    site.hub.attach_journal(RefusesOnce(true.into()), 0);
    let rows = [("01.03.26", 5, 7.5)];
    assert!(matches!(site.upload(&rows).await, Err(UploadError::NotStored(StoreError::TooSlow))));
    assert_eq!((site.shown(), site.history().len()), (None, 0));
    site.upload(&rows).await.unwrap();
    assert_eq!(site.history().len(), 1);
}
