//! The HistoryRead service: raw values and events.

pub mod capabilities;
mod filter;
mod period;
mod turns;
mod values;

use std::sync::Arc;
use std::time::Duration;

use opcua::server::ContinuationPoint;
use opcua::server::node_manager::{HistoryNode, RequestContext};
use opcua::types::{
    HistoryData, HistoryEvent, HistoryEventFieldList, NodeId, ObjectId, ReadEventDetails, ReadRawModifiedDetails,
    StatusCode, TimestampsToReturn,
};
use tokio::runtime::Handle;
use tokio::time::Instant;
use tokio_util::task::AbortOnDropHandle;
use tracing::warn;

use self::filter::Filter;
use self::period::Period;
pub use self::turns::Turns;
use self::turns::read_nodes;
use self::values::{Progress, Series};
use super::convert;
use super::events::EventView;
use super::node::{Kind, Node, Nodes};
use crate::hub::Device;
use crate::journal::{Journal, PageLimit, Pager, ReadError, timeline};
use crate::model::{Clock, Event};

/// The most values or events in a page of one node, and in the pages of one response.
const MAX_PAGE: usize = 5000;
const MAX_RESPONSE: usize = 20_000;
/// For a client that names no number. Some drop the connection over a longer array.
const DEFAULT_VALUES: u32 = 1000;
/// After this a page goes out as it is, since clients commonly wait only a few seconds.
const PAGE_TIMEOUT: Duration = Duration::from_secs(2);

/// The status of a page that was read, or why none was.
type PageStatus = Result<StatusCode, StatusCode>;

pub struct History {
    pub nodes: Arc<Nodes>,
    pub journal: Journal,
    pub clock: Clock,
    /// The drivers' runtime. Archives are read there, away from the one thread that serves all clients.
    pub drivers: Handle,
}

/// The state behind a continuation point.
struct Continuation<T> {
    node: NodeId,
    progress: T,
}

/// How much one of a request's `nodes` may take.
fn page_limit(requested: u32, nodes: usize) -> PageLimit {
    let most = (MAX_RESPONSE / nodes.max(1)).clamp(1, MAX_PAGE);
    let items = if requested == 0 { most } else { most.min(requested as usize) };
    PageLimit { items, deadline: Instant::now() + PAGE_TIMEOUT }
}

impl History {
    pub async fn read_raw(
        &self,
        details: &ReadRawModifiedDetails,
        nodes: &mut [&mut HistoryNode],
        timestamps: TimestampsToReturn,
    ) -> Result<(), StatusCode> {
        match timestamps {
            _ if details.is_read_modified => return Err(StatusCode::BadHistoryOperationUnsupported),
            TimestampsToReturn::Source | TimestampsToReturn::Both => {}
            TimestampsToReturn::Server => return Err(StatusCode::BadTimestampNotSupported),
            _ => return Err(StatusCode::BadTimestampsToReturnInvalid),
        }
        let period = Period::new(details.start_time, details.end_time);
        if period.span.end.duration_since(self.clock.now().wall).as_mins() >= 0 {
            // The newest changes wait a moment before they are written.
            self.journal.flush().await;
        }
        let requested = if details.num_values_per_node == 0 { DEFAULT_VALUES } else { details.num_values_per_node };
        let limit = page_limit(requested, nodes.len());
        let start = Progress::new(period, details.return_bounds);
        let reads = nodes.iter_mut().map(|node| async {
            let (Ok(status) | Err(status)) = self.values_of(node, &start, limit).await;
            node.set_status(status);
        });
        read_nodes(reads.collect()).await;
        Ok(())
    }

    async fn values_of(&self, node: &mut HistoryNode, start: &Progress, limit: PageLimit) -> PageStatus {
        let Node { device, kind: Kind::Point(entry) } = self.nodes.find(node.node_id())? else {
            return Err(StatusCode::BadHistoryOperationUnsupported);
        };
        if !node.data_encoding().name.is_empty() {
            return Err(StatusCode::BadDataEncodingInvalid);
        }
        let mut progress = resume(node, start)?;
        let series = Series { history: self, device, point: entry.point, range: node.index_range() };
        let values = series.page(&mut progress, limit).await.map_err(|error| unavailable(node, &error))?;
        let status = end_page(node, (!progress.is_finished()).then_some(progress), values.len());
        node.set_result(HistoryData { data_values: Some(values) });
        Ok(status)
    }

    pub async fn read_events(
        &self,
        context: &RequestContext,
        details: &ReadEventDetails,
        nodes: &mut [&mut HistoryNode],
    ) -> Result<(), StatusCode> {
        let filter = Filter::new(&details.filter, context.get_type_tree_for_user().get())?;
        let choose = |(device, event): &(Arc<Device>, Event)| {
            let view = EventView::new(device, event, convert::date_time(event.time));
            filter.apply(&view, context.get_type_tree_for_user().get())
        };
        let limit = page_limit(details.num_values_per_node, nodes.len());
        let start = Period::new(details.start_time, details.end_time).pager();
        let reads = nodes.iter_mut().map(|node| async {
            let (Ok(status) | Err(status)) = self.events_of(node, &start, limit, &choose).await;
            node.set_status(status);
        });
        read_nodes(reads.collect()).await;
        Ok(())
    }

    async fn events_of(
        &self,
        node: &mut HistoryNode,
        start: &Pager,
        limit: PageLimit,
        choose: impl Fn(&(Arc<Device>, Event)) -> Option<HistoryEventFieldList>,
    ) -> PageStatus {
        let devices = if *node.node_id() == ObjectId::Server {
            self.nodes.hub.devices()
        } else {
            let notifier = Some(self.nodes.find(node.node_id())?).filter(Node::is_notifier);
            vec![notifier.ok_or(StatusCode::BadHistoryOperationUnsupported)?.device]
        };
        let read = |query| {
            let (journal, devices) = (self.journal.clone(), devices.clone());
            self.on_driver_runtime(async move { timeline::events(&journal, &devices, query).await })
        };
        let mut pager = resume(node, start)?;
        let events = pager.next_page(limit, read, choose).await.map_err(|error| unavailable(node, &error))?;
        let status = end_page(node, (!pager.is_finished()).then_some(pager), events.len());
        node.set_result(HistoryEvent { events: Some(events) });
        Ok(status)
    }

    async fn on_driver_runtime<T: Send + 'static>(
        &self,
        work: impl Future<Output = Result<T, ReadError>> + Send + 'static,
    ) -> Result<T, ReadError> {
        let task = AbortOnDropHandle::new(self.drivers.spawn(work));
        task.await.map_err(|error| ReadError::Unavailable(error.to_string()))?
    }
}

/// Where the node's continuation point left off, or `start` if it has none.
fn resume<T: Clone + Send + Sync + 'static>(node: &HistoryNode, start: &T) -> Result<T, StatusCode> {
    let Some(point) = node.continuation_point() else { return Ok(start.clone()) };
    let continuation = point.get::<Continuation<T>>().filter(|continuation| continuation.node == *node.node_id());
    continuation.map(|continuation| continuation.progress.clone()).ok_or(StatusCode::BadContinuationPointInvalid)
}

/// Leaves a continuation point if more follows, and gives the status of a page of `count` items.
fn end_page<T: Send + Sync + 'static>(node: &mut HistoryNode, more: Option<T>, count: usize) -> StatusCode {
    let status = if count == 0 && more.is_none() { StatusCode::GoodNoData } else { StatusCode::Good };
    let continuation = more.map(|progress| Box::new(Continuation { node: node.node_id().clone(), progress }));
    node.set_next_continuation_point(continuation.map(ContinuationPoint::new));
    status
}

fn unavailable(node: &HistoryNode, error: &ReadError) -> StatusCode {
    warn!("OPC UA: cannot read the history of {:?}: {:?}", node.node_id().to_string(), error.to_string());
    StatusCode::BadDataUnavailable
}
