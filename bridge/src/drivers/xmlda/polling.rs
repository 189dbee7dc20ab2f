//! Keeps the values up to date, a group of items at a time: by subscription where that works, and else by `Read`.

use std::collections::{BTreeSet, HashMap};
use std::ops::Range;
use std::time::Duration;

use fieldbridge_codec::xmlda::{Item, ItemId, ItemValue, Request};
use tracing::debug;

use super::client::Client;
use super::link;
use crate::drivers::Fault;
use crate::drivers::fault::RequestError;

const GROUP: usize = 500;
/// Enough halvings to reach a good item past a few that the server chokes on.
const MAX_REFUSALS: usize = 32;
/// The rest end by themselves.
const MAX_ORPHANS: usize = 1000;
/// A server whose subscriptions fail this often, with no good refresh between, is only read.
const MAX_SETBACKS: u32 = 3;

struct Group {
    handles: Range<usize>,
    subscription: Option<Subscription>,
}

struct Subscription {
    handle: String,
    /// The items that it has reported an error for. They are read, so that their recovery shows.
    outside: BTreeSet<usize>,
    /// A refresh of it has worked.
    is_proven: bool,
}

#[derive(Default)]
pub struct Polling {
    groups: Vec<Group>,
    /// Subscriptions that are still to be cancelled.
    orphans: Vec<String>,
    /// The first poll only reads, so that `probe` leaves nothing behind on the server.
    is_warm: bool,
    setbacks: u32,
}

impl Polling {
    /// Starts anew with this many items.
    pub fn regroup(&mut self, count: usize) {
        self.orphans.extend(self.groups.drain(..).filter_map(|group| Some(group.subscription?.handle)));
        self.orphans.truncate(MAX_ORPHANS);
        let group = |start| Group { handles: start..count.min(start + GROUP), subscription: None };
        self.groups.extend((0..count).step_by(GROUP).map(group));
        (self.is_warm, self.setbacks) = (false, 0);
    }

    pub async fn poll(&mut self, client: &Client) -> Result<(), Fault> {
        while let Some(orphan) = self.orphans.pop() {
            if let Err(RequestError::Broken(_)) = client.link.ask(&Request::cancel(&orphan)).await {
                self.orphans.clear();
            }
        }
        let (mut at, mut refusals, mut choking) = (0, Vec::new(), Vec::new());
        let (mut has_answered, mut had_setback) = (false, false);
        let may_subscribe = self.is_warm && self.setbacks < MAX_SETBACKS;
        while let Some(group) = self.groups.get_mut(at) {
            let unread = match group.follow(client, may_subscribe && !had_setback, &mut self.orphans).await {
                Ok(unread) => unread,
                Err(failure) => {
                    debug!("a subscription failed: {}", Fault::from(failure));
                    self.setbacks += u32::from(!std::mem::replace(&mut had_setback, true));
                    group.handles.clone().collect()
                }
            };
            match read(client, &unread).await {
                Ok(()) => (at, has_answered) = (at + 1, true),
                Err(RequestError::Broken(fault)) => return Err(fault),
                Err(RequestError::Refused(fault)) => {
                    refusals.push(fault);
                    if group.subscription.is_some() || group.handles.len() == 1 {
                        (at, has_answered) = (at + 1, has_answered || group.subscription.is_some());
                        choking.extend(unread);
                    } else {
                        // The request may be too long for the server, or one item may spoil it.
                        let Range { start, end } = group.handles;
                        group.handles.end = start.midpoint(end);
                        self.groups.insert(at + 1, Group { handles: start.midpoint(end)..end, subscription: None });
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
        client.take(choking.into_iter().map(|handle| (handle, None)));
        if !had_setback && self.groups.iter().any(|group| group.subscription.as_ref().is_some_and(|it| it.is_proven)) {
            self.setbacks = 0;
        }
        self.is_warm = true;
        Ok(())
    }

    /// The item's subscription is given up, since its next refresh could bring a value from before the write.
    pub async fn read_back(&mut self, client: &Client, handle: usize) -> Result<(), Fault> {
        let group = self.groups.iter_mut().find(|group| group.handles.contains(&handle));
        self.orphans.extend(group.and_then(|group| Some(group.subscription.take()?.handle)));
        Ok(read(client, &[handle]).await?)
    }
}

impl Group {
    /// Refreshes the subscription, or makes one. Gives the items that still have to be read.
    async fn follow(
        &mut self,
        client: &Client,
        may_subscribe: bool,
        orphans: &mut Vec<String>,
    ) -> Result<Vec<usize>, RequestError> {
        let all: Vec<_> = self.handles.clone().collect();
        // It is given back only after a whole reply: a refresh that is lost takes its changes with it.
        let Some(mut subscription) = self.subscription.take() else {
            if may_subscribe {
                self.subscription = Some(subscribe(client, &all).await?);
            }
            return Ok(all);
        };
        orphans.push(subscription.handle.clone());
        let parts = client.timed(client.link.ask_once(&Request::refresh(&subscription.handle))).await?;
        orphans.pop();
        if parts.iter().any(|part| matches!(part, Item::Forgotten { .. })) {
            return Err(RequestError::Refused(Fault::new("the server has forgotten it")));
        }
        let mut changes = by_handle(parts);
        changes.retain(|handle, _| self.handles.contains(handle) && !subscription.outside.contains(handle));
        subscription.outside.extend(failed(&changes));
        client.take(changes.iter().map(|(&handle, read)| (handle, Some(read))));
        subscription.is_proven = true;
        Ok(self.subscription.insert(subscription).outside.iter().copied().collect())
    }
}

async fn subscribe(client: &Client, handles: &[usize]) -> Result<Subscription, RequestError> {
    let lifetime = (3 * (client.timing.poll + client.timing.timeout)).max(Duration::from_secs(30));
    let request = about(client, handles, |items| Request::subscribe(items, client.timing.poll, lifetime));
    let parts = client.link.ask(&request).await?;
    let Some(Item::Reply { subscription: Some(handle), .. }) = parts.first().cloned() else {
        return Err(RequestError::Refused(Fault::new("the server gives no handle for it")));
    };
    let outside = failed(&by_handle(parts)).filter(|handle| handles.binary_search(handle).is_ok()).collect();
    Ok(Subscription { handle, outside, is_proven: false })
}

async fn read(client: &Client, handles: &[usize]) -> Result<(), RequestError> {
    if !handles.is_empty() {
        let request = about(client, handles, |items| Request::read(items));
        let values = by_handle(client.timed(client.link.ask(&request)).await?);
        client.take(handles.iter().map(|&handle| (handle, values.get(&handle))));
    }
    Ok(())
}

fn about(client: &Client, handles: &[usize], request: impl FnOnce(Vec<(usize, &ItemId)>) -> Request) -> Request {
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
