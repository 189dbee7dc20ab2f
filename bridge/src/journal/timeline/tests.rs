use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::time::Duration;

use async_trait::async_trait;
use parking_lot::Mutex;

use super::*;
use crate::hub::{Archive, Hub, Profile, Records, Rules};
use crate::journal::Settings;
use crate::model::{EventType, Quality, Reading, ValueType};

const ALARM: EventType = EventType { name: "alarm", label: "", fields: &[], outcomes: &[] };
const PAGE: usize = 100;

/// An archive of every point, in pages of a hundred.
#[derive(Default)]
pub struct MockArchive {
    pub samples: Mutex<Vec<(Timestamp, Reading)>>,
    pub events: Mutex<Vec<Event>>,
    pub is_broken: AtomicBool,
    /// It answers only while nobody holds this.
    pub line: tokio::sync::Mutex<()>,
    pub calls: AtomicUsize,
}

impl MockArchive {
    async fn page<T: Timed>(&self, mut items: Vec<T>, span: Span) -> Result<Page<T>, ArchiveError> {
        self.calls.fetch_add(1, Relaxed);
        drop(self.line.lock().await);
        if self.is_broken.load(Relaxed) {
            return Err(ArchiveError::Unavailable("broken".into()));
        }
        items.retain(|item| span.contains(&item.time()));
        let resume = items.get(PAGE).map(T::time);
        items.truncate(PAGE);
        // Like a device that passes over a long stretch with no values.
        if resume.is_some() && items.iter().all(T::is_blank) {
            items.clear();
        }
        Ok(Page { items, resume })
    }
}

#[async_trait]
impl Archive for MockArchive {
    fn has(&self, _: &Point) -> bool {
        true
    }

    async fn values(
        &self,
        points: &[Arc<Point>],
        span: Span,
        _: Option<Duration>,
    ) -> Result<Page<Record>, ArchiveError> {
        let records = self.samples.lock().iter().map(|(time, reading)| record(&points[0], *time, reading)).collect();
        self.page(records, span).await
    }

    fn has_events(&self) -> bool {
        true
    }

    async fn events(&self, span: Span) -> Result<Page<Event>, ArchiveError> {
        let events = self.events.lock().clone();
        self.page(events, span).await
    }
}

pub fn record(point: &Arc<Point>, time: Timestamp, reading: &Reading) -> Record {
    Record { point: point.clone(), sample: reading.clone().at(time), period: None }
}

pub fn journal_in_memory(hub: &Arc<Hub>) -> Journal {
    let settings = Settings::default();
    Journal::open(settings, hub, Vec::new()).unwrap()
}

fn minute(minute: i64) -> Timestamp {
    Timestamp::from_second(1_700_000_040 + 60 * minute).unwrap()
}

fn add_device(hub: &Hub, name: &str) -> (Arc<Device>, Arc<MockArchive>) {
    let (exclude, writable, timeout) = Default::default();
    let rules = Rules { include: None, exclude, writable, timeout, ..Rules::default() };
    let (device, _) = hub.add(name, Profile { model: "", methods: &[], events: &[ALARM], secrets: &[] }, rules);
    let archive = Arc::new(MockArchive::default());
    device.offer_archive(&archive);
    (device, archive)
}

struct Plant {
    journal: Journal,
    device: Arc<Device>,
    archive: Arc<MockArchive>,
    point: Arc<Point>,
}

impl Plant {
    /// Archived values are 1, and the journal's are 2.
    async fn new(archived: impl Iterator<Item = i64>, stored: impl Iterator<Item = i64>) -> Self {
        let hub = Arc::new(Hub::default());
        let (journal, (device, archive)) = (journal_in_memory(&hub), add_device(&hub, "plant"));
        let point = Arc::new(Point::new("P", "", ValueType::Integer));
        archive.samples.lock().extend(archived.map(|n| (minute(n), Reading::good(1))));
        device
            .record(Records::of_values(stored.map(|n| record(&point, minute(n), &Reading::good(2))).collect()))
            .await
            .unwrap();
        Self { journal, device, archive, point }
    }

    async fn slice(&self, span: Span, direction: Direction, limit: usize) -> Result<Slice<Record>> {
        values(&self.journal, &self.device, &self.point, Query { span, direction, limit }).await
    }

    /// Oldest first.
    async fn everything(&self, direction: Direction, limit: usize) -> Vec<(Timestamp, Option<i64>)> {
        let (mut found, mut rest) = (Vec::new(), Some(Timestamp::MIN..Timestamp::MAX));
        while let Some(span) = rest {
            self.archive.calls.store(0, Relaxed);
            let slice = self.slice(span, direction, limit).await.unwrap();
            assert!(slice.items.len() <= limit && self.archive.calls.load(Relaxed) <= MAX_PAGES);
            found.extend(
                slice.items.iter().map(|it| (it.time(), it.sample.reading.value().and_then(|v| v.as_integer()))),
            );
            rest = slice.rest;
        }
        if direction == Direction::Backward {
            found.reverse();
        }
        found
    }
}

#[tokio::test]
async fn the_archive_ends_where_the_journal_begins_in_both_directions() {
    let archived = || (-5_000_000..-4_999_000).chain([-70_000]).chain(-300..50);
    for stored in [0..20, 0..0] {
        let plant = Plant::new(archived(), stored.clone()).await;
        let before = archived().filter(|&n| stored.is_empty() || n < 0).map(|n| (minute(n), Some(1)));
        let expected: Vec<_> = before.chain(stored.clone().map(|n| (minute(n), Some(2)))).collect();
        for direction in [Direction::Forward, Direction::Backward] {
            for limit in [7, 10_000] {
                assert!(plant.everything(direction, limit).await == expected, "{stored:?} {direction:?} {limit}");
            }
        }
    }
}

#[tokio::test]
async fn reading_backward_skips_the_blanks_before_the_first_value() {
    let plant = Plant::new(0..0, 0..1).await;
    let reading = |n| if n < -10 { Reading::bad(Quality::NoValue) } else { Reading::good(1) };
    plant.archive.samples.lock().extend((-3000..0).map(|n| (minute(n), reading(n))));
    let found = plant.everything(Direction::Backward, 1000).await;
    assert_eq!(found.iter().filter(|(_, value)| value.is_some()).count(), 11);
    assert!(found.len() < 500, "{}", found.len());
}

#[tokio::test]
async fn a_failing_archive_fails_its_own_part_only() {
    let plant = Plant::new(-10..0, 0..5).await;
    plant.archive.is_broken.store(true, Relaxed);
    let newest = plant.slice(minute(-10)..minute(10), Direction::Backward, 100).await.unwrap();
    assert_eq!((newest.items.len(), newest.rest), (5, Some(minute(-10)..minute(0))));
    for direction in [Direction::Forward, Direction::Backward] {
        assert_eq!(plant.slice(minute(-10)..minute(0), direction, 100).await.unwrap_err().to_string(), "broken");
        assert_eq!(plant.slice(minute(0)..minute(10), direction, 100).await.unwrap().items.len(), 5);
    }
}

#[tokio::test]
async fn the_events_of_devices_with_different_boundaries_merge_in_order() {
    let hub = Arc::new(Hub::default());
    let (journal, mut archives) = (journal_in_memory(&hub), Vec::new());
    for (name, first, boundary) in [("even", 0, 100), ("odd", 1, 400)] {
        let (device, archive) = add_device(&hub, name);
        let all: Vec<_> = (first..600).step_by(2).map(|n| Event::new(name, &ALARM, minute(n), n)).collect();
        device
            .record(Records::of_events(all.iter().filter(|it| it.time >= minute(boundary)).cloned().collect()))
            .await
            .unwrap();
        *archive.events.lock() = all;
        archives.push(archive);
    }
    for direction in [Direction::Forward, Direction::Backward] {
        let (mut times, mut rest) = (Vec::new(), Some(Timestamp::MIN..Timestamp::MAX));
        while let Some(span) = rest {
            let slice = events(&journal, &hub.devices(), Query { span, direction, limit: 33 }).await.unwrap();
            times.extend(slice.items.iter().map(Timed::time));
            rest = slice.rest;
        }
        if direction == Direction::Backward {
            times.reverse();
        }
        assert_eq!(times, (0..600).map(minute).collect::<Vec<_>>());
    }
}
