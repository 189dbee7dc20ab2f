//! The services of monitored items (Part 4, 5.13).

use opcua::types::{
    AttributeId, CreateMonitoredItemsRequest, CreateMonitoredItemsResponse, DeleteMonitoredItemsRequest,
    DeleteMonitoredItemsResponse, EventFilterResult, ExtensionObject, ModifyMonitoredItemsRequest,
    ModifyMonitoredItemsResponse, MonitoredItemCreateRequest, MonitoredItemCreateResult, MonitoredItemModifyResult,
    MonitoringParameters, ObjectId, ResponseHeader, SetMonitoringModeRequest, SetMonitoringModeResponse,
    SetTriggeringRequest, SetTriggeringResponse, StatusCode, TimestampsToReturn,
};

use super::budget::{Share, weight};
use super::event_item::EventItem;
use super::index::ItemKey;
use super::items::{Item, Monitor};
use super::state::Subscription;
use super::value_item::{Sampler, ValueItem};
use super::{Subscriptions, owned, status_of};
use crate::model::Moment;
use crate::outputs::opcua::address_space::{check_encoding, follows_the_clock};
use crate::outputs::opcua::convert;
use crate::outputs::opcua::limits::{self, operations};
use crate::outputs::opcua::session::SessionId;

/// A byte of an event filter takes about this many in memory.
const FILTER_GROWTH: usize = 4;

/// What one request asks of all its items, and what it tells the client of the last one's filter.
struct Setup<'a> {
    timestamps: TimestampsToReturn,
    sampler: Sampler<'a>,
    now: Moment,
    filter_result: Option<EventFilterResult>,
}

impl<'a> Setup<'a> {
    fn new(timestamps: TimestampsToReturn, sampler: Sampler<'a>, now: Moment) -> Result<Self, StatusCode> {
        let setup = Self { timestamps, sampler, now, filter_result: None };
        (timestamps != TimestampsToReturn::Invalid).then_some(setup).ok_or(StatusCode::BadTimestampsToReturnInvalid)
    }

    fn event_item(&mut self, wanted: &MonitoringParameters) -> Result<(EventItem, usize), StatusCode> {
        let (item, filter_result) = EventItem::new(wanted, self.sampler.space);
        self.filter_result = filter_result;
        Ok((item?, weight(FILTER_GROWTH * convert::encoded_len(&wanted.filter))))
    }

    fn take_filter_result(&mut self) -> ExtensionObject {
        self.filter_result.take().map(ExtensionObject::from_message).unwrap_or_default()
    }
}

/// The revised sampling interval in milliseconds, and size of the queue.
type Revised = (f64, u32);

impl Subscriptions {
    pub fn create_items(
        &mut self,
        session: SessionId,
        request: CreateMonitoredItemsRequest,
        now: Moment,
    ) -> Result<CreateMonitoredItemsResponse, StatusCode> {
        self.owned(session, request.subscription_id)?;
        let wanted = operations(request.items_to_create, limits::NODES_PER_READ)?;
        self.make_room(|it| it.usage.items() + wanted.len() > limits::ITEMS, now);
        let subscription = owned(&mut self.by_id, session, request.subscription_id)?;
        let mut setup = Setup::new(request.timestamps_to_return, subscription.sampler(&self.space, now), now)?;
        let create = |wanted| {
            let created = subscription.create_item(wanted, &mut setup);
            let (monitored_item_id, (revised_sampling_interval, revised_queue_size)) = created.unwrap_or_default();
            if let Ok((item, _)) = subscription.items.get(monitored_item_id) {
                self.index.insert(item, ItemKey { subscription: request.subscription_id, item: monitored_item_id });
            }
            let status_code = status_of(created.map(drop));
            let filter_result = setup.take_filter_result();
            MonitoredItemCreateResult {
                status_code,
                monitored_item_id,
                revised_sampling_interval,
                revised_queue_size,
                filter_result,
            }
        };
        let results = Some(wanted.into_iter().map(create).collect());
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(CreateMonitoredItemsResponse { response_header, results, diagnostic_infos: None })
    }

    pub fn modify_items(
        &mut self,
        session: SessionId,
        request: ModifyMonitoredItemsRequest,
        now: Moment,
    ) -> Result<ModifyMonitoredItemsResponse, StatusCode> {
        let subscription = owned(&mut self.by_id, session, request.subscription_id)?;
        let mut setup = Setup::new(request.timestamps_to_return, subscription.sampler(&self.space, now), now)?;
        let mut results = Vec::new();
        for wanted in operations(request.items_to_modify, limits::NODES_PER_READ)? {
            let modified = subscription.modify_item(wanted.monitored_item_id, &wanted.requested_parameters, &mut setup);
            let (revised_sampling_interval, revised_queue_size) = modified.unwrap_or_default();
            let status_code = status_of(modified.map(drop));
            let filter_result = setup.take_filter_result();
            results.push(MonitoredItemModifyResult {
                status_code,
                revised_sampling_interval,
                revised_queue_size,
                filter_result,
            });
        }
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(ModifyMonitoredItemsResponse { response_header, results: Some(results), diagnostic_infos: None })
    }

    pub fn set_monitoring_mode(
        &mut self,
        session: SessionId,
        request: SetMonitoringModeRequest,
        now: Moment,
    ) -> Result<SetMonitoringModeResponse, StatusCode> {
        let subscription = owned(&mut self.by_id, session, request.subscription_id)?;
        let sampler = subscription.sampler(&self.space, now);
        let set = |id| status_of(subscription.items.set_mode(id, request.monitoring_mode, sampler));
        let results =
            Some(operations(request.monitored_item_ids, limits::NODES_PER_READ)?.into_iter().map(set).collect());
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(SetMonitoringModeResponse { response_header, results, diagnostic_infos: None })
    }

    pub fn set_triggering(
        &mut self,
        session: SessionId,
        request: SetTriggeringRequest,
    ) -> Result<SetTriggeringResponse, StatusCode> {
        let items = &mut self.owned(session, request.subscription_id)?.items;
        let [added, removed] = [request.links_to_add, request.links_to_remove].map(Option::unwrap_or_default);
        if added.is_empty() && removed.is_empty() {
            return Err(StatusCode::BadNothingToDo);
        }
        let trigger = request.triggering_item_id;
        items.get(trigger)?;
        // Removals come first.
        let remove_results = Some(removed.into_iter().map(|id| status_of(items.unlink(trigger, id))).collect());
        let add_results = Some(added.into_iter().map(|id| status_of(items.link(trigger, id))).collect());
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(SetTriggeringResponse { response_header, add_results, remove_results, ..SetTriggeringResponse::default() })
    }

    pub fn delete_items(
        &mut self,
        session: SessionId,
        request: DeleteMonitoredItemsRequest,
    ) -> Result<DeleteMonitoredItemsResponse, StatusCode> {
        let Subscription { items, clock_items, .. } = owned(&mut self.by_id, session, request.subscription_id)?;
        let removed = items.remove(&operations(request.monitored_item_ids, limits::NODES_PER_READ)?);
        clock_items.retain(|id, _| items.contains(*id));
        let is_kept = |key: &ItemKey| key.subscription != request.subscription_id || items.contains(key.item);
        self.index.retain(removed.iter().flatten().map(|item| &**item), is_kept);
        let status =
            |item: &Option<_>| if item.is_some() { StatusCode::Good } else { StatusCode::BadMonitoredItemIdInvalid };
        let response_header = ResponseHeader::new_good(&request.request_header);
        Ok(DeleteMonitoredItemsResponse {
            response_header,
            results: Some(removed.iter().map(status).collect()),
            diagnostic_infos: None,
        })
    }
}

impl Subscription {
    fn create_item(
        &mut self,
        wanted: MonitoredItemCreateRequest,
        setup: &mut Setup,
    ) -> Result<(u32, Revised), StatusCode> {
        let MonitoredItemCreateRequest { item_to_monitor: target, monitoring_mode, requested_parameters: parameters } =
            wanted;
        let attribute = AttributeId::from_u32(target.attribute_id).map_err(|_| StatusCode::BadAttributeIdInvalid)?;
        let node = target.node_id;
        let (sample, point) = setup.sampler.read(&node, attribute)?;
        check_encoding(&target.data_encoding)?;
        if !self.items.account.has_room(Share::Events) {
            return Err(StatusCode::BadOutOfMemory);
        }
        let (monitor, weight, queue_size) = if attribute == AttributeId::EventNotifier {
            match setup.sampler.space.find(&node).map_err(|_| StatusCode::BadNodeIdUnknown)? {
                Some(found) if found.is_notifier() => {}
                None if node == ObjectId::Server => {}
                _ => return Err(StatusCode::BadNotReadable),
            }
            let (events, weight) = setup.event_item(&parameters)?;
            let queue_size = events.queue_size;
            (Monitor::Events(events), weight, queue_size)
        } else {
            let mut value = ValueItem::new(&node, attribute, target.index_range, sample.clone(), point.clone());
            let queue_size = value.configure(&parameters, setup.timestamps, &mut self.items.account)?;
            // The index has a second copy of the name.
            (Monitor::Value(value), weight(2 * convert::encoded_len(&node) + sample.bytes()), queue_size)
        };
        let id = self.items.insert(Item::new(node, parameters.client_handle, monitor, monitoring_mode, weight))?;
        self.items.offer(id, |item, account| match &mut item.monitor {
            Monitor::Value(value) => value.offer(sample, point.as_ref(), account),
            Monitor::Events(_) => false,
        });
        Ok((id, (self.revise_sampling(id, parameters.sampling_interval)?, queue_size as u32)))
    }

    fn modify_item(
        &mut self,
        id: u32,
        wanted: &MonitoringParameters,
        setup: &mut Setup,
    ) -> Result<Revised, StatusCode> {
        let (item, account) = self.items.get(id)?;
        let queue_size = match &mut item.monitor {
            Monitor::Value(value) => value.configure(wanted, setup.timestamps, account)?,
            Monitor::Events(events) => {
                let (modified, weight) = setup.event_item(wanted)?;
                account.add_items(weight.saturating_sub(item.weight))?;
                item.weight = item.weight.max(weight);
                events.configure_as(modified, account, setup.now);
                events.queue_size
            }
        };
        item.client_handle = wanted.client_handle;
        // The old filter may have held the current value back.
        self.items.resample(id, setup.sampler);
        Ok((self.revise_sampling(id, wanted.sampling_interval)?, queue_size as u32))
    }

    /// Part 4, 7.21: no less than was asked, and a negative one stands for the publishing interval.
    fn revise_sampling(&mut self, id: u32, requested: f64) -> Result<f64, StatusCode> {
        let publishing = self.cycle.timing().interval;
        let longest = limits::MAX_SAMPLING_INTERVAL;
        let interval =
            if requested >= 0.0 { requested.min(longest.as_millis() as f64) } else { publishing.as_millis() as f64 };
        match self.items.get(id)?.0 {
            Item { monitor: Monitor::Events(_), .. } => Ok(0.0),
            Item { node, .. } if follows_the_clock(node) => {
                let interval = limits::revise(interval, publishing..=longest);
                self.clock_items.insert(id, interval);
                Ok(interval.as_millis() as f64)
            }
            _ => Ok(interval),
        }
    }
}
