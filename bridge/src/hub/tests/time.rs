//! The time of samples and the age of events, on a made-up clock.

use std::collections::HashSet;

use tokio::time::{advance, sleep};

use super::*;

const SECOND: Duration = Duration::from_secs(1);
const HOUR: i64 = 3600;
const START: &str = "2027-03-01T12:00:00.400Z";

/// A device with one point, whose clock shows whole seconds.
struct Meter {
    clock: Clock,
    device: Arc<Device>,
    feed: Feed,
    /// True time, which neither clock need show.
    truth: Clock,
    /// How far the device's clock is ahead of the truth, in seconds. `None` if it stamps nothing.
    lead: Option<i64>,
    value: f64,
}

impl Meter {
    fn new(host_time: &str, max_clock_offset: Option<Duration>) -> Self {
        let clock = Clock::made_up(host_time);
        tokio::spawn(clock.clone().heartbeat());
        let hub = Hub::with_clock(clock.clone());
        let rules = Rules { poll: SECOND, max_clock_offset, ..Rules::default() };
        let (device, _) = hub.add("meter", Profile { model: "", methods: &[], events: &[], secrets: &[] }, rules);
        let mut feed = hub.subscribe();
        drain(&mut feed);
        device.batch().begin_polling();
        Self { clock, device, feed, truth: Clock::made_up(START), lead: Some(0), value: 0.0 }
    }

    fn usual() -> Self {
        Self::new(START, Some(120 * SECOND))
    }

    fn stamp(&self) -> Option<Timestamp> {
        self.lead.map(|lead| Timestamp::from_second(self.truth.now().wall.as_second() + lead).unwrap())
    }

    fn read(&self, stamp: Option<Timestamp>) {
        let mut batch = self.device.batch();
        if let Some(offset) = self.stamp().map(|shown| shown.duration_since(self.clock.now().wall)) {
            batch.observe_clock(offset..=offset + SignedDuration::from_secs(1), offset.as_secs());
        }
        let id = batch.define(number("flow")).unwrap();
        batch.set_at(id, Reading::good(self.value), stamp);
        batch.end_poll();
        batch.set_status(Status::Online);
    }

    /// Reads a new value after a second, and gives its time.
    async fn change(&mut self) -> Timestamp {
        sleep(SECOND).await;
        self.value += 1.0;
        self.read(self.stamp());
        *self.times().last().unwrap()
    }

    fn fail(&mut self) -> Timestamp {
        self.device.batch().set_status(Status::Offline("silent".into()));
        *self.times().last().unwrap()
    }

    fn times(&mut self) -> Vec<Timestamp> {
        drain(&mut self.feed).iter().map(|change| change.sample.time).collect()
    }

    fn now(&self) -> Timestamp {
        self.truth.now().wall
    }
}

#[tokio::test(start_paused = true)]
async fn a_stamp_is_believed_within_the_limit_and_again_after_a_correction() {
    let mut meter = Meter::usual();
    for (lead, is_believed) in
        [(-100, true), (0, true), (5 * HOUR, false), (0, true), (-230_000 * HOUR, false), (90, true)]
    {
        meter.lead = Some(lead);
        meter.change().await;
        let time = meter.change().await;
        assert_eq!(time, if is_believed { meter.stamp().unwrap() } else { meter.now() }, "{lead}");
    }
}

#[tokio::test(start_paused = true)]
async fn with_no_limit_every_stamp_is_kept_and_an_outage_stays_on_the_same_clock() {
    let mut meter = Meter::new(START, None);
    for lead in [5 * HOUR, 9000 * HOUR, -5 * HOUR] {
        meter.lead = Some(lead);
        let time = meter.change().await;
        assert_eq!(time.as_second(), meter.stamp().unwrap().as_second());
        assert!(meter.fail().duration_since(time).as_secs_f64() < 1.1);
    }
}

#[tokio::test(start_paused = true)]
async fn no_two_samples_share_a_time_even_where_the_clock_repeats_itself() {
    let mut meter = Meter::usual();
    let mut times = Vec::new();
    for lead in [60, 45, 30, 28] {
        meter.lead = Some(lead);
        for _ in 0..20 {
            times.push(meter.change().await);
            meter.value += 1.0;
            meter.read(meter.stamp());
            times.extend(meter.times());
        }
    }
    assert_eq!(times.iter().collect::<HashSet<_>>().len(), 160);
    assert_eq!(times.windows(2).filter(|pair| pair[1] < pair[0]).count(), 2, "a step of 2 s is no correction");
}

#[tokio::test(start_paused = true)]
async fn an_outage_begins_after_the_last_read_and_an_old_stamp_does_not_end_it_early() {
    let mut meter = Meter::usual();
    let stamp = Some(meter.change().await);
    sleep(240 * SECOND).await;
    meter.read(stamp);
    let last_read = meter.now();
    sleep(30 * SECOND).await;
    assert_eq!(meter.fail(), last_read + Duration::from_millis(1));
    sleep(60 * SECOND).await;
    meter.read(stamp);
    assert_eq!(meter.times(), [meter.now()]);
}

#[tokio::test(start_paused = true)]
async fn time_keeps_rising_through_an_outage_of_a_clock_that_is_a_little_off() {
    for lead in [-90, 90] {
        let mut meter = Meter::usual();
        meter.lead = Some(lead);
        let mut times = vec![meter.change().await, meter.fail()];
        for _ in 0..200 {
            // A poll with no change comes between two changes.
            sleep(SECOND).await;
            meter.read(meter.stamp());
            times.push(meter.change().await);
        }
        assert!(times.is_sorted_by(|earlier, later| earlier < later));
        assert!(
            times[2..50].windows(2).all(|pair| pair[1].duration_since(pair[0]).as_millis() >= 1000),
            "none is frozen"
        );
        assert_eq!(times.last().copied(), meter.stamp());
    }
}

#[tokio::test(start_paused = true)]
async fn the_first_sample_ends_the_downtime_though_its_stamp_is_older() {
    let mut meter = Meter::usual();
    meter.device.batch().resume_after(meter.now() - 600 * SECOND);
    meter.read(Some(meter.now() - 6000 * SECOND));
    assert_eq!(meter.times(), [meter.now()]);
}

#[tokio::test(start_paused = true)]
async fn the_downtime_is_a_gap_among_stamps_that_are_kept_though_far_behind() {
    let mut meter = Meter::new(START, None);
    meter.lead = Some(-HOUR);
    meter.device.batch().resume_after(meter.now() - 600 * SECOND);
    meter.read(meter.stamp());
    let samples: Vec<_> = drain(&mut meter.feed).into_iter().map(|change| change.sample).collect();
    assert_eq!(samples.iter().map(|it| it.reading.quality()).collect::<Vec<_>>(), [Quality::Offline, Quality::Good]);
    assert_eq!(samples[1].time.duration_since(samples[0].time).as_secs(), 599);
}

#[tokio::test(start_paused = true)]
async fn an_unset_clock_believes_the_device_and_a_step_stamps_everything_anew() {
    for (host_time, lead) in
        [("1970-01-01T00:00:00.4Z", Some(0)), ("1970-01-01T00:00:00.4Z", None), ("2028-03-01T12:00:00.4Z", Some(0))]
    {
        let mut meter = Meter::new(host_time, Some(120 * SECOND));
        meter.lead = lead;
        let time = meter.change().await;
        let is_believed = lead.is_some() && !meter.clock.now().is_set();
        assert_eq!(time, if is_believed { meter.stamp().unwrap() } else { meter.clock.now().wall });

        meter.clock.step(meter.now().duration_since(meter.clock.now().wall));
        meter.fail();
        sleep(SECOND).await;
        meter.device.batch().begin_polling();
        assert_eq!(meter.times(), [meter.now()]);
        assert!(meter.change().await.duration_since(meter.now()).abs().as_secs() < 1);
    }
}

#[tokio::test(start_paused = true)]
async fn what_is_read_just_after_a_pause_is_not_taken_and_the_gap_begins_before_it() {
    let mut meter = Meter::usual();
    meter.change().await;
    let last_read = meter.now();
    advance(12 * SECOND).await;
    meter.value += 1.0;
    meter.read(None);
    assert_eq!(meter.times(), []);
    assert_eq!(meter.fail(), last_read + Duration::from_millis(1));
    meter.device.batch().begin_polling();
    assert_eq!(Some(meter.change().await), meter.stamp());
}

#[tokio::test(start_paused = true)]
async fn an_archive_record_keeps_its_time_and_its_outage_has_another() {
    let mut meter = Meter::usual();
    let end = meter.now() - 1800 * SECOND;
    let id = meter.device.batch().define(number("archive").with_cadence(Cadence::Periodic)).unwrap();
    meter.times();
    for _ in 0..2 {
        sleep(SECOND).await;
        meter.device.batch().set_at(id, Reading::good(7.0), Some(end));
        assert_eq!(meter.times(), [end]);
        assert!(meter.fail() >= meter.now());
    }
}

#[tokio::test(start_paused = true)]
async fn outages_have_different_times_after_one_record_from_the_future_and_none_is_a_whole_second() {
    let mut meter = Meter::usual();
    let end = meter.now() + Duration::from_millis(3_600_599);
    let id = meter.device.batch().define(number("archive").with_cadence(Cadence::Periodic)).unwrap();
    let mut outages = HashSet::new();
    for _ in 0..3 {
        meter.device.batch().set_at(id, Reading::good(7.0), Some(end));
        let time = meter.fail();
        assert!(outages.insert(time) && time.subsec_nanosecond() != 0, "{time}");
    }
}

#[tokio::test(start_paused = true)]
async fn an_event_ages_on_its_way_through_the_journal_whatever_the_wall_clock_does() {
    static CARD: EventType = EventType { name: "card", label: "", fields: &[], outcomes: &[] };
    let Meter { clock, device, .. } = Meter::usual();
    let (start, event) = (clock.now(), |number| Event::new("meter", &CARD, Timestamp::UNIX_EPOCH, number));
    sleep(3 * SECOND).await;
    device.record(Records::of_events(vec![event(1).since(start), event(2)])).await.unwrap();
    let late = |connected| [1, 2, 3].map(|n| device.is_stored_event_late(&event(n), connected, clock.now()));
    assert_eq!(late(start.instant), [false, false, true], "the third is from an earlier run");
    clock.step(SignedDuration::from_hours(-1));
    sleep(3 * SECOND).await;
    assert_eq!(late(start.instant), [true, false, true]);
    assert_eq!(late(clock.now().instant), [true; 3], "they have waited for this connection");
}
