//! The HistoryRead service: raw values and events.

mod period;
mod values;

use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, stream};
use opcua::types::{
    ExtensionObject, HistoryData, HistoryEvent, HistoryEventFieldList, HistoryReadRequest, HistoryReadResponse,
    HistoryReadResult, HistoryReadValueId, HistoryUpdateRequest, HistoryUpdateResponse, HistoryUpdateResult, NodeId,
    ObjectId, ReadEventDetails, ReadRawModifiedDetails, ResponseHeader, StatusCode, TimestampsToReturn,
};
use parking_lot::Mutex;
use tokio::runtime::Handle;
use tokio::time::Instant;
use tokio_util::sync::DropGuard;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use self::period::Period;
use self::values::{Progress, Series};
use super::address_space::{AddressSpace, Kind, Node};
use super::events::{Filter, UaEvent};
use super::limits::{self, operations};
use super::session::{ContinuationPoints, SessionId};
use crate::hub::Device;
use crate::journal::{Journal, PageLimit, Pager, ReadError, timeline};
use crate::model::Event;
use crate::net::Quota;

/// The most values or events in the pages of one response.
const MAX_RESPONSE: usize = 20_000;
/// For a client that names no number. Some drop the connection over a longer array.
const DEFAULT_VALUES: u32 = 1000;
/// After this a page goes out as it is, since clients commonly wait only a few seconds.
const PAGE_TIMEOUT: Duration = Duration::from_secs(2);
const REQUESTS_OF_SESSION: u32 = 2;
const REQUESTS: u32 = 32;
/// Each node that is being read has a place in the queue of the journal or of an archive, ahead of other clients.
const NODES_AT_ONCE: usize = 4;

pub struct History {
    pub space: Arc<AddressSpace>,
    journal: Journal,
    /// The drivers' runtime. Archives are read there, away from the one thread that serves all clients.
    drivers: Handle,
    turns: Quota<SessionId>,
}

/// The state behind a continuation point.
pub struct HistoryCursor {
    node: NodeId,
    position: Position,
}

enum Position {
    Values(Progress),
    Events(Pager),
}

/// What a request asks of each of its nodes.
enum Query {
    Values(Progress, PageLimit),
    Events(Pager, PageLimit, Filter),
}

struct Page {
    data: ExtensionObject,
    is_empty: bool,
    next: Option<Position>,
}

type Cursors = Arc<Mutex<ContinuationPoints<HistoryCursor>>>;

impl History {
    pub fn new(space: Arc<AddressSpace>, journal: Journal, drivers: Handle) -> Self {
        Self { space, journal, drivers, turns: Quota::new(REQUESTS_OF_SESSION, REQUESTS) }
    }

    /// Sessions take turns, and a read that is `cancelled` is dropped.
    pub async fn read(
        self: Arc<Self>,
        session: SessionId,
        cursors: Cursors,
        mut request: HistoryReadRequest,
        cancelled: DropGuard,
    ) -> Result<HistoryReadResponse, StatusCode> {
        let nodes = operations(request.nodes_to_read.take(), limits::NODES_PER_HISTORY_READ)?;
        let results = if request.release_continuation_points {
            let release = |node: &HistoryReadValueId| cursors.lock().take(&node.continuation_point).err();
            nodes.iter().map(|node| status_only(release(node).unwrap_or(StatusCode::Good))).collect()
        } else if request.history_read_details.is_null() {
            return Err(StatusCode::BadHistoryOperationInvalid);
        } else {
            let reads = self.turns.run(session, self.read_nodes(&request, &nodes, &cursors));
            cancelled.token().run_until_cancelled(reads).await.ok_or(StatusCode::BadRequestCancelledByClient)?
        };
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(HistoryReadResponse { response_header, results: Some(results), diagnostic_infos: None })
    }

    async fn read_nodes(
        &self,
        request: &HistoryReadRequest,
        nodes: &[HistoryReadValueId],
        cursors: &Cursors,
    ) -> Vec<HistoryReadResult> {
        let query = match self.query(request, nodes.len()).await {
            Ok(query) => query,
            Err(status) => return vec![status_only(status); nodes.len()],
        };
        let reads: Vec<_> = nodes.iter().map(|node| self.read_node(&query, node, cursors)).collect();
        stream::iter(reads).buffered(NODES_AT_ONCE).map(|result| result.unwrap_or_else(status_only)).collect().await
    }

    async fn query(&self, request: &HistoryReadRequest, nodes: usize) -> Result<Query, StatusCode> {
        if let Some(details) = request.history_read_details.inner_as::<ReadEventDetails>() {
            let filter = Filter::new(&details.filter, &self.space).0?;
            let start = Period::new(details.start_time, details.end_time).pager();
            return Ok(Query::Events(start, page_limit(details.num_values_per_node, nodes), filter));
        }
        let raw = request.history_read_details.inner_as::<ReadRawModifiedDetails>();
        let details = raw.filter(|it| !it.is_read_modified).ok_or(StatusCode::BadHistoryOperationUnsupported)?;
        match request.timestamps_to_return {
            TimestampsToReturn::Source | TimestampsToReturn::Both => {}
            TimestampsToReturn::Server => return Err(StatusCode::BadTimestampNotSupported),
            _ => return Err(StatusCode::BadTimestampsToReturnInvalid),
        }
        let period = Period::new(details.start_time, details.end_time);
        if period.span.end.duration_since(self.space.hub().clock().now().wall).as_mins() >= 0 {
            // The newest changes wait a moment before they are written.
            self.journal.flush().await;
        }
        let requested = if details.num_values_per_node == 0 { DEFAULT_VALUES } else { details.num_values_per_node };
        Ok(Query::Values(Progress::new(period, details.return_bounds), page_limit(requested, nodes)))
    }

    async fn read_node(
        &self,
        query: &Query,
        node: &HistoryReadValueId,
        cursors: &Cursors,
    ) -> Result<HistoryReadResult, StatusCode> {
        let point = Some(&node.continuation_point).filter(|point| !point.is_null_or_empty());
        let cursor = point.map(|point| cursors.lock().take(point)).transpose()?;
        let page = match (query, cursor.map(|cursor| (cursor.node == node.node_id, cursor.position))) {
            (Query::Values(start, limit), None) => self.values(node, start.clone(), *limit).await,
            (Query::Values(_, limit), Some((true, Position::Values(progress)))) => {
                self.values(node, progress, *limit).await
            }
            (Query::Events(start, limit, filter), None) => {
                self.events(&node.node_id, start.clone(), *limit, filter).await
            }
            (Query::Events(_, limit, filter), Some((true, Position::Events(pager)))) => {
                self.events(&node.node_id, pager, *limit, filter).await
            }
            _ => Err(StatusCode::BadContinuationPointInvalid),
        }?;
        let status_code = if page.is_empty && page.next.is_none() { StatusCode::GoodNoData } else { StatusCode::Good };
        let next = page.next.map(|position| HistoryCursor { node: node.node_id.clone(), position });
        Ok(HistoryReadResult { status_code, continuation_point: cursors.lock().store(next), history_data: page.data })
    }

    async fn values(
        &self,
        node: &HistoryReadValueId,
        mut progress: Progress,
        limit: PageLimit,
    ) -> Result<Page, StatusCode> {
        let Some(Node { device, kind: Kind::Point(entry) }) = self.space.find(&node.node_id)? else {
            return Err(StatusCode::BadHistoryOperationUnsupported);
        };
        if !node.data_encoding.name.is_empty() {
            return Err(StatusCode::BadDataEncodingInvalid);
        }
        let series = Series { history: self, device, point: entry.point, range: &node.index_range };
        let values = series.page(&mut progress, limit).await.map_err(|error| unavailable(&node.node_id, &error))?;
        Ok(Page {
            is_empty: values.is_empty(),
            data: ExtensionObject::from_message(HistoryData { data_values: Some(values) }),
            next: (!progress.is_finished()).then_some(Position::Values(progress)),
        })
    }

    async fn events(
        &self,
        node: &NodeId,
        mut pager: Pager,
        limit: PageLimit,
        filter: &Filter,
    ) -> Result<Page, StatusCode> {
        let devices = if *node == ObjectId::Server {
            self.space.hub().devices()
        } else {
            let notifier = self.space.find(node)?.filter(Node::is_notifier);
            vec![notifier.ok_or(StatusCode::BadHistoryOperationUnsupported)?.device]
        };
        let read = |query| {
            let journal = self.journal.clone();
            let devices = devices.clone();
            self.on_driver_runtime(async move { timeline::events(&journal, &devices, query).await })
        };
        let choose = |(device, event): &(Arc<Device>, Event)| {
            let fields = filter.apply(&UaEvent::of_device(device, event.clone(), event.time), device.clock().now())?;
            Some(HistoryEventFieldList { event_fields: Some(fields) })
        };
        let events = pager.next_page(limit, read, choose).await.map_err(|error| unavailable(node, &error))?;
        Ok(Page {
            is_empty: events.is_empty(),
            data: ExtensionObject::from_message(HistoryEvent { events: Some(events) }),
            next: (!pager.is_finished()).then_some(Position::Events(pager)),
        })
    }

    async fn on_driver_runtime<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, ReadError>> + Send + 'static,
    ) -> Result<T, ReadError> {
        let task = AbortOnDropHandle::new(self.drivers.spawn(work));
        task.await.map_err(|error| ReadError::Unavailable(error.to_string()))?
    }
}

pub fn refuse_update(request: HistoryUpdateRequest) -> Result<HistoryUpdateResponse, StatusCode> {
    let count = operations(request.history_update_details, limits::NODES_PER_HISTORY_READ)?.len();
    let refusal = HistoryUpdateResult { status_code: StatusCode::BadHistoryOperationUnsupported, ..Default::default() };
    let response_header = ResponseHeader::new_good(&request.request_header);
    Ok(HistoryUpdateResponse { response_header, results: Some(vec![refusal; count]), diagnostic_infos: None })
}

/// How much one of a request's `nodes` may take.
fn page_limit(requested: u32, nodes: usize) -> PageLimit {
    let most = (MAX_RESPONSE / nodes.max(1)).clamp(1, limits::HISTORY_PAGE);
    let items = if requested == 0 { most } else { most.min(requested as usize) };
    PageLimit { items, deadline: Instant::now() + PAGE_TIMEOUT }
}

fn status_only(status_code: StatusCode) -> HistoryReadResult {
    HistoryReadResult { status_code, ..HistoryReadResult::default() }
}

fn unavailable(node: &NodeId, error: &ReadError) -> StatusCode {
    warn!("OPC UA: cannot read the history of {:?}: {:?}", node.to_string(), error.to_string());
    StatusCode::BadDataUnavailable
}
