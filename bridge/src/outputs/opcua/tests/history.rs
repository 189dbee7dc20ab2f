use std::sync::atomic::Ordering::Relaxed;

use opcua::client::HistoryReadAction;

use super::events::{base, clause, field, of_spill, spill};
use super::*;
use crate::hub::Records;
use crate::journal::timeline::tests::{MockArchive, record};
use crate::model::Event;
use crate::outputs::opcua::address_space::event_types::id as type_id;
use crate::outputs::opcua::convert::{date_time, timestamp};

/// Minutes after the first moment. `None` is open.
fn at(minute: Option<i64>) -> DateTime {
    minute.map_or(DateTime::null(), |minute| date_time(moment(minute * 60_000)))
}

fn raw(start: Option<i64>, end: Option<i64>, num_values_per_node: u32, return_bounds: bool) -> HistoryReadAction {
    let (start_time, end_time, is_read_modified) = (at(start), at(end), false);
    let details = ReadRawModifiedDetails { is_read_modified, start_time, end_time, num_values_per_node, return_bounds };
    HistoryReadAction::ReadRawModifiedDetails(details)
}

fn values(result: &HistoryReadResult) -> Vec<DataValue> {
    result.history_data.inner_as::<HistoryData>().unwrap().data_values.clone().unwrap()
}

/// Each value's minute, with a `!` if it is a bound that was not found.
fn minutes(pages: &[HistoryReadResult]) -> String {
    let minute = |value: DataValue| {
        let minute = timestamp(value.source_timestamp.unwrap()).unwrap().duration_since(moment(0)).as_mins();
        format!("{minute}{}", if value.status() == StatusCode::BadBoundNotFound { "!" } else { "" })
    };
    pages.iter().flat_map(values).map(minute).collect::<Vec<_>>().join(" ")
}

impl Site {
    /// `plant/P` has values at these minutes in the archive, and at those in the journal.
    async fn with_history(archived: impl IntoIterator<Item = i64>, kept: &[i64]) -> (Self, Arc<MockArchive>) {
        let (site, archive) = (Self::starting().await, Arc::new(MockArchive::default()));
        site.plant.offer_archive(&archive);
        archive.samples.lock().extend(archived.into_iter().map(|n| (moment(n * 60_000), Reading::good(n as f64))));
        kept.iter().for_each(|&minute| site.measure("kPa", minute));
        site.journal.flush().await;
        (site, archive)
    }

    fn measure(&self, unit: &str, minute: i64) {
        let mut batch = self.plant.batch();
        let id = batch.define(Point::new("P", "", ValueType::Number).with_unit(Unit::new(unit))).unwrap();
        batch.set_at(id, Reading::good(minute as f64), Some(moment(minute * 60_000)));
        batch.set_status(Status::Online);
    }

    async fn page(
        &self,
        node: NodeId,
        action: HistoryReadAction,
        from: ByteString,
        release: bool,
    ) -> HistoryReadResult {
        let node = [HistoryReadValueId { node_id: node, continuation_point: from, ..Default::default() }];
        self.session.history_read(action, TimestampsToReturn::Both, release, &node).await.unwrap().remove(0)
    }

    async fn pages(&self, node: impl Into<NodeId>, action: HistoryReadAction) -> Vec<HistoryReadResult> {
        let (node, mut pages, mut from) = (node.into(), Vec::new(), ByteString::null());
        loop {
            let page = self.page(node.clone(), action.clone(), from, false).await;
            from = page.continuation_point.clone();
            pages.push(page);
            if from.is_null() {
                return pages;
            }
        }
    }
}

#[tokio::test]
async fn spans_and_bounds_are_the_standards_whatever_the_page_size() {
    let (site, _memory) = Site::with_history([10, 12, 13, 14], &[13, 15, 16]).await;
    for (start, end, plain, bounded) in [
        (Some(10), Some(15), "10 12 13", "10 12 13 15"),
        (Some(11), Some(14), "12 13", "10 12 13 15"),
        (Some(15), Some(10), "15 13 12", "15 13 12 10"),
        (Some(14), Some(11), "13 12", "15 13 12 10"),
        (Some(9), Some(17), "10 12 13 15 16", "9! 10 12 13 15 16 17!"),
        (Some(13), None, "13 15 16", "13 15 16 16!"),
        (None, Some(13), "13 12 10", "13 12 10 9!"),
        (None, None, "16 15 13 12 10", "16 15 13 12 10 9!"),
        (Some(10), Some(10), "10", "10 12"),
        (Some(11), Some(11), "", "10 12"),
    ] {
        for (count, bounds) in [0, 1, 2].into_iter().flat_map(|count| [(count, false), (count, true)]) {
            let pages = site.pages(id("plant/P"), raw(start, end, count, bounds)).await;
            assert_eq!(minutes(&pages), if bounds { bounded } else { plain }, "{start:?} {end:?} {count}");
            assert!(count == 0 || pages.iter().all(|page| values(page).len() <= count as usize));
        }
    }
    assert_eq!(site.pages(id("plant/P"), raw(Some(1), Some(2), 0, false)).await[0].status_code, StatusCode::GoodNoData);
}

#[tokio::test]
async fn everything_comes_in_bounded_pages_even_if_it_has_one_time() {
    let (site, _memory) = Site::with_history([], &[1]).await;
    let point = site.plant.table().find("P").unwrap().1.point.clone();
    let records = (0..5500).map(|n| record(&point, moment(0), &Reading::good(f64::from(n))));
    site.plant.record(Records::of_values(records.collect())).await.unwrap();
    for (requested, sizes) in [(0, &[1000, 1000, 1000, 1000, 1000, 500][..]), (u32::MAX, &[5000, 500])] {
        let pages = site.pages(id("plant/P"), raw(Some(0), Some(1), requested, false)).await;
        assert_eq!(pages.iter().map(|page| values(page).len()).collect::<Vec<_>>(), sizes);
        assert!(pages.iter().flat_map(values).zip(0..).all(|(it, n)| it.value == Some(f64::from(n).into())));
    }
}

#[tokio::test]
async fn a_continuation_point_serves_once_for_its_own_node_unless_released() {
    let (site, _memory) = Site::with_history([], &[1, 2, 3]).await;
    site.discover();
    let page = async |name, from, release| site.page(id(name), raw(Some(0), None, 1, false), from, release).await;
    for (name, release, status) in [
        ("plant/P", false, StatusCode::Good),
        ("plant/P", true, StatusCode::Good),
        ("plant/locked", false, StatusCode::BadContinuationPointInvalid),
    ] {
        let point = page("plant/P", ByteString::null(), false).await.continuation_point;
        assert_eq!(page(name, point.clone(), release).await.status_code, status);
        assert_eq!(page("plant/P", point, false).await.status_code, StatusCode::BadContinuationPointInvalid);
    }
}

#[tokio::test]
async fn a_value_in_an_earlier_unit_is_bad() {
    let (site, _memory) = Site::with_history([], &[1]).await;
    site.measure("MPa", 2);
    let found = values(&site.pages(id("plant/P"), raw(Some(0), None, 0, false)).await[0]);
    let found: Vec<_> = found.into_iter().map(|it| (it.status(), it.value)).collect();
    assert_eq!(found, [(StatusCode::BadTypeMismatch, None), (StatusCode::Good, Some(2f64.into()))]);
}

#[tokio::test]
async fn a_slow_archive_blocks_nothing_else_and_its_failure_is_reported() {
    let (site, archive) = Site::with_history([1], &[5]).await;
    let line = archive.line.lock().await;
    let meanwhile = async {
        eventually(|| archive.calls.load(Relaxed) > 0, || "the archive is not asked".into()).await;
        assert_eq!(site.attribute("plant/P", AttributeId::Value).await, Variant::Double(5.0));
        assert_eq!(minutes(&site.pages(id("plant/P"), raw(Some(5), None, 0, false)).await), "5");
        archive.is_broken.store(true, Relaxed);
        drop(line);
    };
    let (pages, ()) = tokio::join!(site.pages(id("plant/P"), raw(Some(9), Some(0), 0, false)), meanwhile);
    assert_eq!((minutes(&pages[..1]), pages[1].status_code), ("5".into(), StatusCode::BadDataUnavailable));
}

#[tokio::test]
async fn a_session_with_many_reads_neither_starves_another_nor_reads_on_after_its_end() {
    let (site, archive) = Site::with_history([1], &[5]).await;
    let greedy = connect(&site.url, site.folder.path()).await;
    let nodes = vec![HistoryReadValueId { node_id: id("plant/P"), ..Default::default() }; 10];
    let read = || greedy.history_read(raw(Some(0), Some(2), 0, false), TimestampsToReturn::Both, false, &nodes);
    let line = archive.line.lock().await;
    let meanwhile = async {
        eventually(|| archive.calls.load(Relaxed) > 0, || "the archive is not asked".into()).await;
        assert_eq!(minutes(&site.pages(id("plant/P"), raw(Some(5), None, 0, false)).await), "5");
        assert_eq!(archive.calls.load(Relaxed), 1, "the archive is read by one client at a time");
        greedy.disconnect().await.unwrap();
    };
    tokio::join!(futures_util::future::join_all((0..100).map(|_| read())), meanwhile);
    drop(line);
    assert_eq!(minutes(&site.pages(id("plant/P"), raw(Some(0), Some(2), 0, false)).await), "1");
    assert!(archive.calls.load(Relaxed) < 100);
}

#[tokio::test]
async fn past_events_are_chosen_and_have_their_declared_types() {
    let (site, archive) = Site::with_history([], &[]).await;
    let (other, _orders) = add_device(&site.hub, "other");
    *archive.events.lock() = vec![spill(1), spill(2).with("place", "yard"), spill(3)];
    site.plant
        .record(Records::of_events(vec![spill(3), Event::new("plant", &EVENTS[1], moment(4), "")]))
        .await
        .unwrap();
    other.record(Records::of_events(vec![spill(5)])).await.unwrap();
    let litres = |all: &[i32]| all.iter().map(|&n| if n == 4 { Variant::Empty } else { f64::from(n).into() }).collect();
    let (plant, server) = (id("plant"), NodeId::from(ObjectId::Server));
    for (node, where_clause, expected) in [
        (&plant, ContentFilter::default(), &[1, 2, 3, 4][..]),
        (&server, clause(FilterOperator::InList, Some(base("EventType")), type_id("spill")), &[1, 2, 3, 5]),
        (&server, clause(FilterOperator::OfType, None, type_id("visit")), &[4]),
        (&server, clause(FilterOperator::Equals, Some(of_spill("place")), "yard"), &[2]),
        (&plant, clause(FilterOperator::GreaterThan, Some(of_spill("litres")), 1.5), &[2, 3]),
        (&plant, clause(FilterOperator::LessThan, Some(base("Time")), date_time(moment(2))), &[1]),
    ] {
        let select_clauses = Some(vec![field(type_id("spill"), 3, "unheard of"), of_spill("litres")]);
        let filter = EventFilter { select_clauses, where_clause };
        let details = ReadEventDetails { num_values_per_node: 2, start_time: at(Some(0)), end_time: at(None), filter };
        let pages = site.pages(node.clone(), HistoryReadAction::ReadEventDetails(details)).await;
        let events = pages.iter().flat_map(|page| page.history_data.inner_as::<HistoryEvent>().unwrap().events.clone());
        let found: Vec<_> = events.flatten().map(|event| event.event_fields.unwrap().remove(1)).collect();
        let expected: Vec<Variant> = litres(expected);
        assert_eq!(found, expected);
    }
}

#[tokio::test]
async fn what_is_not_kept_is_refused_and_what_is_kept_is_declared() {
    let site = Site::online().await;
    let modified = ReadRawModifiedDetails { is_read_modified: true, ..Default::default() };
    for (name, action) in [
        ("plant/P", HistoryReadAction::ReadRawModifiedDetails(modified)),
        ("plant/P", HistoryReadAction::ReadProcessedDetails(Default::default())),
        ("plant/P", HistoryReadAction::ReadAtTimeDetails(Default::default())),
        ("plant#online", raw(Some(0), None, 1, false)),
    ] {
        assert_eq!(site.pages(id(name), action).await[0].status_code, StatusCode::BadHistoryOperationUnsupported);
    }
    let data = NodeId::from(VariableId::HistoryServerCapabilities_AccessHistoryDataCapability);
    for (node, attribute, expected) in [
        (id("plant/P"), AttributeId::Historizing, Variant::from(true)),
        (id("plant#online"), AttributeId::Historizing, false.into()),
        (ObjectId::Server.into(), AttributeId::EventNotifier, 5u8.into()),
        (data.clone(), AttributeId::Value, true.into()),
        (data, AttributeId::DataType, NodeId::from(DataTypeId::Boolean).into()),
    ] {
        let found = site.read_with(ReadValueId::new(node, attribute), TimestampsToReturn::Neither).await;
        assert_eq!(found.value, Some(expected));
    }
}
