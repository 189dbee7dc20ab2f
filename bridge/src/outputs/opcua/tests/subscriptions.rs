use std::collections::HashMap;

use opcua::client::DataChangeCallback;
use parking_lot::Mutex;

use super::*;
use crate::model::{PointId, Quality};
use crate::outputs::opcua::convert::date_time;

/// A subscription, and all that it has delivered, by client handle.
struct Subscriber {
    session: Arc<Session>,
    id: u32,
    seen: Arc<Mutex<HashMap<u32, Vec<DataValue>>>>,
}

impl Subscriber {
    async fn of(site: &Site) -> Self {
        let seen: Arc<Mutex<HashMap<u32, Vec<DataValue>>>> = Arc::default();
        let sink = seen.clone();
        let callback = DataChangeCallback::new(move |value, item| {
            sink.lock().entry(item.client_handle()).or_default().push(value)
        });
        let id = site.session.create_subscription(Duration::from_millis(100), 6000, 10, 0, 0, true, callback).await;
        Self { session: site.session.clone(), id: id.unwrap(), seen }
    }

    async fn create(&self, items: Vec<MonitoredItemCreateRequest>) -> Vec<MonitoredItemCreateResult> {
        let created = self.session.create_monitored_items(self.id, TimestampsToReturn::Both, items).await;
        created.unwrap().into_iter().map(|item| item.result).collect()
    }

    async fn watch(&self, name: &str, parameters: MonitoringParameters) -> u32 {
        let result = self.create(vec![item(name, parameters)]).await.remove(0);
        assert_eq!(result.status_code, StatusCode::Good);
        result.monitored_item_id
    }

    async fn modify(&self, monitored_item_id: u32, requested_parameters: MonitoringParameters) {
        let request = [MonitoredItemModifyRequest { monitored_item_id, requested_parameters }];
        let results = self.session.modify_monitored_items(self.id, TimestampsToReturn::Both, &request).await;
        assert_eq!(results.unwrap()[0].status_code, StatusCode::Good);
    }

    fn last(&self, handle: u32) -> Option<DataValue> {
        self.seen.lock().get(&handle)?.last().cloned()
    }

    fn values(&self, handle: u32) -> Vec<Option<f64>> {
        self.seen.lock()[&handle].iter().map(|seen| seen.value.as_ref().and_then(Variant::as_f64)).collect()
    }

    async fn ends_on(&self, handle: u32, value: impl Into<Variant>, status: StatusCode) {
        let expected = Some((value.into(), status));
        let shown = |last: DataValue| (last.value.clone().unwrap_or_default(), last.status());
        let message = || format!("item {handle} ends on {:?}, not {expected:?}", self.last(handle));
        eventually(|| self.last(handle).map(shown) == expected, message).await;
    }
}

fn item(name: &str, parameters: MonitoringParameters) -> MonitoredItemCreateRequest {
    MonitoredItemCreateRequest::new(ReadValueId::new_value(id(name)), MonitoringMode::Reporting, parameters)
}

fn sampled(client_handle: u32, sampling_interval: f64, queue_size: u32) -> MonitoringParameters {
    MonitoringParameters { client_handle, sampling_interval, queue_size, discard_oldest: true, ..Default::default() }
}

fn with_deadband(parameters: MonitoringParameters, kind: DeadbandType, deadband_value: f64) -> MonitoringParameters {
    let filter =
        DataChangeFilter { trigger: DataChangeTrigger::StatusValue, deadband_type: kind as u32, deadband_value };
    MonitoringParameters { filter: ExtensionObject::from_message(filter), ..parameters }
}

#[tokio::test]
async fn every_kind_of_item_ends_on_the_current_value_and_status() {
    let site = Site::online().await;
    let subscriber = Subscriber::of(&site).await;
    let mut handles = 0;
    for (interval, queue_size) in [(0.0, 1), (0.0, 10), (-1.0, 1), (-1.0, 10), (3_600_000.0, 1), (3_600_000.0, 10)] {
        for (is_modified, has_filter) in [(false, false), (false, true), (true, false), (true, true)] {
            handles += 1;
            let plain = sampled(handles, interval, queue_size);
            let parameters = if has_filter { with_deadband(plain, DeadbandType::Absolute, 0.1) } else { plain };
            if is_modified {
                subscriber.modify(subscriber.watch("plant/P", sampled(handles, 0.0, 5)).await, parameters).await;
            } else {
                subscriber.watch("plant/P", parameters).await;
            }
        }
    }
    let all_end_on = async |value: Variant, status| {
        for handle in 1..=handles {
            subscriber.ends_on(handle, value.clone(), status).await;
        }
    };
    all_end_on(1.5.into(), StatusCode::Good).await;

    // A burst, then one stamp again, an older one, and one from a clock that is ahead.
    let ahead = model::Clock::default().now().wall + Duration::from_secs(3600);
    for (n, stamp) in (2..).zip([moment(1), moment(1), moment(-5000), ahead]) {
        for value in [100.0, 200.0, 100.0, f64::from(n)] {
            site.set("P", Reading::good(value), stamp);
        }
        all_end_on(f64::from(n).into(), StatusCode::Good).await;
    }
    site.set("P", Reading::new(Some(5.0.into()), Quality::Blocked), ahead);
    all_end_on(5.0.into(), StatusCode::UncertainLastUsableValue).await;
    site.set("P", Reading::bad(Quality::NoValue), ahead);
    all_end_on(Variant::Empty, StatusCode::BadSensorFailure).await;
    site.plant.batch().set_status(Status::Offline("silent".into()));
    all_end_on(Variant::Empty, StatusCode::BadNoCommunication).await;
}

#[tokio::test]
async fn a_queue_gets_every_change_and_the_stamps_are_the_devices() {
    let site = Site::online().await;
    let subscriber = Subscriber::of(&site).await;
    subscriber.watch("plant/P", sampled(1, 1000.0, 100)).await;
    subscriber.watch("plant/P", sampled(2, -1.0, 1)).await;
    subscriber.ends_on(2, 1.5, StatusCode::Good).await;
    {
        let mut batch = site.plant.batch();
        (2..5).for_each(|n| batch.set_at(PointId(0), Reading::good(n as f64), Some(moment(n))));
    }
    for handle in [1, 2] {
        subscriber.ends_on(handle, 4.0, StatusCode::Good).await;
        assert_eq!(subscriber.last(handle).unwrap().source_timestamp, Some(date_time(moment(4))));
    }
    assert_eq!(subscriber.values(1), [1.5, 2.0, 3.0, 4.0].map(Some));
    assert_eq!(subscriber.values(2), [1.5, 4.0].map(Some));
}

#[tokio::test]
async fn a_deadband_holds_small_changes_back_until_it_is_lifted() {
    let site = Site::online().await;
    let subscriber = Subscriber::of(&site).await;
    let item =
        subscriber.watch("plant/set/valve", with_deadband(sampled(1, -1.0, 1), DeadbandType::Percent, 5.0)).await;
    subscriber.watch("plant/set/valve", sampled(2, 0.0, 1)).await;
    subscriber.ends_on(2, 50.0, StatusCode::Good).await;
    for (n, value) in (1..).zip([52.0, 60.0, 61.0]) {
        site.set("set/valve", Reading::good(value), moment(n));
        subscriber.ends_on(2, value, StatusCode::Good).await;
    }
    assert_eq!(subscriber.values(1), [50.0, 60.0].map(Some));
    subscriber.modify(item, sampled(1, 0.0, 1)).await;
    subscriber.ends_on(1, 61.0, StatusCode::Good).await;
}

#[tokio::test]
async fn an_item_that_reports_again_gets_what_it_missed() {
    let site = Site::online().await;
    let subscriber = Subscriber::of(&site).await;
    let item = [subscriber.watch("plant/P", sampled(1, 0.0, 1)).await];
    subscriber.watch("plant/P", sampled(2, 0.0, 1)).await;
    for (n, mode) in (2..).zip([MonitoringMode::Disabled, MonitoringMode::Sampling]) {
        site.session.set_monitoring_mode(subscriber.id, mode, &item).await.unwrap();
        site.set("P", Reading::good(n as f64), moment(n));
        subscriber.ends_on(2, n as f64, StatusCode::Good).await;
        site.session.set_monitoring_mode(subscriber.id, MonitoringMode::Reporting, &item).await.unwrap();
        subscriber.ends_on(1, n as f64, StatusCode::Good).await;
    }
}

#[tokio::test]
async fn a_subscriber_may_come_before_the_device_has_listed_its_points() {
    let site = Site::starting().await;
    let subscriber = Subscriber::of(&site).await;
    for (handle, name) in (1..).zip(["plant/P", "plant/Q", "plant#online"]) {
        subscriber.watch(name, sampled(handle, 250.0, 1)).await;
        subscriber.ends_on(handle, Variant::Empty, StatusCode::BadWaitingForInitialData).await;
    }
    let status_of = async |name| subscriber.create(vec![item(name, sampled(9, 0.0, 1))]).await[0].status_code;
    assert_eq!(status_of("other/P").await, StatusCode::BadNodeIdUnknown);
    assert_eq!(status_of("plant/spare/1").await, StatusCode::BadNodeIdUnknown);

    site.plant.batch().set_status(Status::Offline("silent".into()));
    subscriber.ends_on(1, Variant::Empty, StatusCode::BadNoCommunication).await;
    subscriber.ends_on(3, false, StatusCode::Good).await;
    site.discover();
    subscriber.ends_on(1, 1.5, StatusCode::Good).await;
    subscriber.ends_on(2, Variant::Empty, StatusCode::BadNodeIdUnknown).await;
    subscriber.ends_on(3, true, StatusCode::Good).await;
    assert_eq!(status_of("plant/Q").await, StatusCode::BadNodeIdUnknown);
}

#[tokio::test]
async fn a_new_label_and_a_part_of_a_text_are_reported() {
    let site = Site::online().await;
    let subscriber = Subscriber::of(&site).await;
    let (mut label, mut part) = (item("plant/P", sampled(1, 0.0, 1)), item("plant/set/note", sampled(2, 0.0, 1)));
    label.item_to_monitor.attribute_id = AttributeId::Description as u32;
    part.item_to_monitor.index_range = NumericRange::Index(1);
    subscriber.create(vec![label, part]).await;
    subscriber.ends_on(2, "р", StatusCode::Good).await;
    subscriber.ends_on(1, LocalizedText::from("Давление"), StatusCode::Good).await;
    site.plant.batch().define(Point::new("P", "Pressure", ValueType::Number));
    subscriber.ends_on(1, LocalizedText::from("Pressure"), StatusCode::Good).await;
}

#[tokio::test]
async fn ten_thousand_items_that_change_while_they_are_created_all_end_on_their_last_value() {
    const COUNT: u32 = 10_000;
    let site = Site::starting().await;
    let names = Vec::from_iter((0..COUNT).map(|n| format!("n{n}")));
    for name in &names {
        site.plant.batch().define(Point::new(name, "", ValueType::Integer));
    }
    let subscriber = Subscriber::of(&site).await;
    let (plant, created) = (site.plant.clone(), CancellationToken::new());
    let (is_created, _also_on_failure) = (created.clone(), created.clone().drop_guard());
    let driver = tokio::task::spawn_blocking(move || {
        let mut round = 0;
        while !is_created.is_cancelled() {
            round += 1;
            (0..COUNT).for_each(|n| plant.batch().set(PointId(n), Reading::good(round)));
        }
        round
    });
    let items = (1..).zip(&names).map(|(handle, name)| item(&format!("plant/{name}"), sampled(handle, 100.0, 1)));
    subscriber.create(items.collect()).await;
    created.cancel();
    let last: i64 = driver.await.unwrap();
    for handle in 1..=COUNT {
        subscriber.ends_on(handle, last, StatusCode::Good).await;
    }
    (0..COUNT).for_each(|n| site.plant.batch().set(PointId(n), Reading::good(-1)));
    for handle in 1..=COUNT {
        subscriber.ends_on(handle, -1i64, StatusCode::Good).await;
    }
}
