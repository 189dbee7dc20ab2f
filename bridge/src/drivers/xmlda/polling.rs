//! Keeps the values up to date, a group of items at a time: by subscription where that works, and else by `Read`.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use fieldbridge_codec::xmlda::{Item, ItemId, ItemValue, Request};
use tokio::time::Instant;
use tracing::{debug, warn};

use super::client::Client;
use super::link;
use crate::drivers::Fault;
use crate::drivers::fault::RequestError::{self, Broken, Refused};
use crate::model::excerpt;

const GROUP_SIZE: usize = 500;
/// Enough halvings to reach a good item past a few that make the server refuse a request.
const MAX_REFUSALS: usize = 32;
/// Subscriptions beyond this number are left to expire.
const MAX_TO_CANCEL: usize = 1000;
/// A server whose subscriptions fail this often, with no good refresh between, is only read.
const MAX_FAILURES: u32 = 3;
/// An item that makes the server hang takes at most this part of the time for polls.
const RETRY_FACTOR: u32 = 20;

struct Group {
    handles: Range<usize>,
    subscription: Option<Subscription>,
    /// Set for a single item whose read has failed.
    retry_at: Option<Instant>,
}

impl From<Range<usize>> for Group {
    fn from(handles: Range<usize>) -> Self {
        Self { handles, subscription: None, retry_at: None }
    }
}

struct Subscription {
    handle: String,
    /// Items that the subscription reported an error for. They are polled by `Read`, to detect their recovery.
    failed_items: BTreeSet<usize>,
    /// At least one refresh has succeeded.
    is_working: bool,
}

#[derive(Default)]
pub struct Polling {
    groups: Vec<Group>,
    /// Subscriptions that are still to be cancelled.
    to_cancel: Vec<String>,
    /// The first poll only reads, so that `probe` leaves no subscription on the server.
    has_polled: bool,
    failures: u32,
}

impl Polling {
    /// Starts anew with this many items.
    pub fn regroup(&mut self, count: usize) {
        self.to_cancel.extend(self.groups.drain(..).filter_map(|group| Some(group.subscription?.handle)));
        self.to_cancel.truncate(MAX_TO_CANCEL);
        let group = |start| Group::from(start..count.min(start + GROUP_SIZE));
        self.groups.extend((0..count).step_by(GROUP_SIZE).map(group));
        self.has_polled = false;
        self.failures = 0;
    }

    pub async fn poll(&mut self, client: &Client) -> Result<(), Fault> {
        while let Some(handle) = self.to_cancel.pop() {
            if let Err(Broken(_)) = client.link.request(&Request::cancel(&handle)).await {
                self.to_cancel.clear();
            }
        }
        let (mut at, mut refusals, mut unreadable) = (0, Vec::new(), Vec::new());
        let (mut has_answered, mut has_failed) = (false, false);
        let mut isolated = None;
        let may_subscribe = self.has_polled && self.failures < MAX_FAILURES;
        while let Some(group) = self.groups.get_mut(at) {
            let began = Instant::now();
            if group.retry_at.is_some_and(|due| began < due) {
                at += 1;
                continue;
            }
            let may_subscribe = may_subscribe && !has_failed && group.retry_at.is_none();
            let unread = match group.refresh(client, may_subscribe, &mut self.to_cancel).await {
                Ok(unread) => unread,
                Err(error) => {
                    debug!("a subscription failed: {}", Fault::from(error));
                    self.failures += u32::from(!std::mem::replace(&mut has_failed, true));
                    group.handles.clone().collect()
                }
            };
            // At other times a failure counts at once, so that a dead server is soon offline.
            let may_isolate = !self.has_polled || group.retry_at.is_some();
            match read(client, &unread, may_isolate).await {
                Ok(()) => {
                    group.retry_at = None;
                    has_answered = true;
                    at += 1;
                }
                Err(Broken(fault)) => return Err(fault),
                Err(Refused(fault)) => {
                    if group.handles.len() == 1
                        && group.retry_at.replace(began + RETRY_FACTOR * began.elapsed()).is_none()
                    {
                        isolated.get_or_insert((group.handles.start, fault.clone()));
                    }
                    refusals.push(fault);
                    if group.subscription.is_some() || group.handles.len() == 1 {
                        (at, has_answered) = (at + 1, has_answered || group.subscription.is_some());
                        unreadable.extend(unread);
                    } else {
                        // The request may be too long for the server, or one item may make it fail.
                        let Range { start, end } = group.handles;
                        group.handles.end = start.midpoint(end);
                        self.groups.insert(at + 1, Group::from(start.midpoint(end)..end));
                    }
                }
            }
            if !has_answered && refusals.len() == MAX_REFUSALS {
                break;
            }
        }
        if let Some(fault) = refusals.into_iter().next().filter(|_| !has_answered) {
            self.regroup(client.items.lock().len());
            return Err(fault);
        }
        if let Some((handle, fault)) = isolated {
            let name = client.items.lock().id(handle).map(|id| excerpt(&id.name, 80).to_string()).unwrap_or_default();
            warn!("the item {name} cannot be read, and the others are read without it: {fault}");
        }
        client.publish(unreadable.into_iter().map(|handle| (handle, None)));
        if !has_failed && self.groups.iter().any(|group| group.subscription.as_ref().is_some_and(|it| it.is_working)) {
            self.failures = 0;
        }
        self.has_polled = true;
        Ok(())
    }

    /// The item's subscription is cancelled, since its next refresh could bring a value from before the write.
    pub async fn read_back(&mut self, client: &Client, handle: usize) -> Result<(), Fault> {
        let group = self.groups.iter_mut().find(|group| group.handles.contains(&handle));
        self.to_cancel.extend(group.and_then(|group| Some(group.subscription.take()?.handle)));
        Ok(read(client, &[handle], false).await?)
    }
}

impl Group {
    /// Refreshes the subscription, or makes one. Gives the items that still have to be read.
    async fn refresh(
        &mut self,
        client: &Client,
        may_subscribe: bool,
        to_cancel: &mut Vec<String>,
    ) -> Result<Vec<usize>, RequestError> {
        let all: Vec<_> = self.handles.clone().collect();
        // The subscription is put back only after a complete reply: the changes in a lost reply are never sent again.
        let Some(mut subscription) = self.subscription.take() else {
            if may_subscribe {
                self.subscription = Some(subscribe(client, &all).await?);
            }
            return Ok(all);
        };
        to_cancel.push(subscription.handle.clone());
        let parts = client.with_clock_sample(client.link.request_once(&Request::refresh(&subscription.handle))).await?;
        to_cancel.pop();
        if parts.iter().any(|part| matches!(part, Item::Forgotten { .. })) {
            return Err(Refused(Fault::new("the server has forgotten it")));
        }
        let mut changes = by_handle(parts);
        changes.retain(|handle, _| self.handles.contains(handle) && !subscription.failed_items.contains(handle));
        subscription.failed_items.extend(failed(&changes));
        client.publish(changes.iter().map(|(&handle, read)| (handle, Some(read))));
        subscription.is_working = true;
        Ok(self.subscription.insert(subscription).failed_items.iter().copied().collect())
    }
}

async fn subscribe(client: &Client, handles: &[usize]) -> Result<Subscription, RequestError> {
    let lifetime = (3 * (client.timing.poll + client.timing.timeout)).max(Duration::from_secs(30));
    let request = request_for(client, handles, |items| Request::subscribe(items, client.timing.poll, lifetime));
    let parts = client.with_clock_sample(client.link.request(&request)).await?;
    let Some(Item::Reply { subscription: Some(handle), .. }) = parts.first().cloned() else {
        return Err(Refused(Fault::new("the server gives no handle for it")));
    };
    let failed_items = failed(&by_handle(parts)).filter(|handle| handles.binary_search(handle).is_ok()).collect();
    Ok(Subscription { handle, failed_items, is_working: false })
}

async fn read(client: &Client, handles: &[usize], may_isolate: bool) -> Result<(), RequestError> {
    if !handles.is_empty() {
        let request = request_for(client, handles, |items| Request::read(items));
        let link = &client.link;
        let parts =
            async { if may_isolate { link.request_or_isolate(&request).await } else { link.request(&request).await } };
        let values = by_handle(client.with_clock_sample(parts).await?);
        client.publish(handles.iter().map(|&handle| (handle, values.get(&handle))));
    }
    Ok(())
}

fn request_for(client: &Client, handles: &[usize], request: impl FnOnce(Vec<(usize, &ItemId)>) -> Request) -> Request {
    let items = client.items.lock();
    request(handles.iter().filter_map(|&handle| Some((handle, items.id(handle)?))).collect())
}

/// Of several values for one item, the last is the newest.
fn by_handle(parts: Vec<Item>) -> HashMap<usize, ItemValue> {
    link::values(parts).filter_map(|read| Some((read.handle.as_ref()?.trim().parse().ok()?, read))).collect()
}

fn failed(values: &HashMap<usize, ItemValue>) -> impl Iterator<Item = usize> {
    values.iter().filter(|(_, read)| read.error.is_some()).map(|(&handle, _)| handle)
}
