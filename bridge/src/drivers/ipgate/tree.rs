//! Browses the gate's channels, RTUs and their objects.

use std::collections::BTreeMap;

use fieldbridge_codec::ipgate::{Address, Item, Kind, List, PAGE_SIZE, Point, Refusal, Request};
use tokio::sync::Mutex;

use super::error::{GateError, GateResult};
use super::link::Link;
use super::points;
use crate::drivers::Fault;
use crate::hub::Device;
use crate::model::FolderPath;

/// Stops the browse of an endless tree. Each node counts as its name and [`NODE_BYTES`].
const MAX_TREE_BYTES: usize = 64 << 20;
const NODE_BYTES: usize = 64;

pub struct Tree {
    pub objects: Vec<Object>,
    /// The number of requests that the browse took.
    pub requests: usize,
    /// Why each list that is missing, or a part of one, could not be read.
    pub left_out: Vec<String>,
}

pub struct Object {
    pub source: Point,
    pub label: String,
    pub place: FolderPath,
}

/// Names by id.
type Nodes = BTreeMap<u32, String>;

/// Reads the lists that may have wanted points. The link is taken for one page at a time, so polls go on meanwhile.
pub async fn read(link: &Mutex<Link>, device: &Device) -> Result<Tree, Fault> {
    let (mut browser, mut objects) = (Browser { link, bytes: 0, requests: 0, left_out: Vec::new() }, Vec::new());
    let is_wanted = |kind, start: &str| points::may_want(device, kind, start);
    for (channel, title) in browser.page(Request::channels()).await?.nodes {
        if !Kind::ALL.into_iter().any(|kind| is_wanted(kind, &format!("{channel}."))) {
            continue;
        }
        let place = FolderPath::default().join(&channel.to_string(), &title);
        for (rtu, title) in browser.branch(Request::rtus(channel)).await?.nodes {
            let place = place.join(&rtu.to_string(), &title);
            for kind in Kind::ALL.into_iter().filter(|&kind| is_wanted(kind, &format!("{channel}.{rtu}."))) {
                for (id, label) in browser.objects(kind, channel, rtu).await? {
                    let source = Point { kind, address: Address::new(channel, rtu, id) };
                    objects.push(Object { source, label, place: place.clone() });
                }
            }
        }
    }
    if let Some(first) = browser.left_out.first() {
        tracing::warn!(lists = browser.left_out.len(), "part of the tree is left out: {first}");
    }
    Ok(Tree { objects, requests: browser.requests, left_out: browser.left_out })
}

/// The number of polls between two browses, if a poll takes `queries` and a browse takes `requests`.
///
/// A small tree is browsed every 45 polls. For a larger tree, the extra requests add 5% to those of the polls.
pub fn polls_per_browse(requests: usize, queries: usize) -> u32 {
    const SMALL_TREE_REQUESTS: usize = 60;
    let polls = 45 + requests.saturating_sub(SMALL_TREE_REQUESTS).saturating_mul(20) / queries.max(1);
    polls.try_into().unwrap_or(u32::MAX)
}

#[derive(Default)]
struct Page {
    nodes: Nodes,
    /// The number of nodes on all pages.
    total: Option<u32>,
}

struct Browser<'a> {
    link: &'a Mutex<Link>,
    bytes: usize,
    requests: usize,
    left_out: Vec<String>,
}

impl Browser<'_> {
    async fn objects(&mut self, kind: Kind, channel: u32, rtu: u32) -> Result<Nodes, Fault> {
        let (mut objects, mut from) = (Nodes::new(), None);
        loop {
            let Page { nodes, total } = self.branch(Request::objects(kind, channel, rtu, from)).await?;
            let Some(&last) = nodes.keys().next_back() else { return Ok(objects) };
            if from.is_some_and(|from| last < from) {
                self.left_out.push(format!("the gate repeats a page of the list {kind}/{channel}.{rtu}"));
                return Ok(objects);
            }
            let is_full = nodes.len() >= PAGE_SIZE;
            objects.extend(nodes);
            from = last.checked_add(1);
            let has_more = total.map_or(is_full, |total| objects.len() < total as usize);
            if !has_more || from.is_none() {
                return Ok(objects);
            }
        }
    }

    /// A page under a channel or an RTU. If only this page cannot be read, it is skipped and the browse goes on.
    async fn branch(&mut self, request: Request) -> GateResult<Page> {
        let mut result = self.page(request.clone()).await;
        if result.as_ref().is_err_and(GateError::may_be_in_data) {
            // The page is to blame only if another list can be read, and this one fails again.
            self.page(Request::channels()).await?;
            result = self.page(request.clone()).await;
        }
        match result {
            Err(error)
                if error.may_be_in_data()
                    || matches!(error, GateError::Refused { refusal: Refusal::BadRequest, .. }) =>
            {
                self.left_out.push(format!("to {}, {error}", String::from_utf8_lossy(&request.encode())));
                Ok(Page::default())
            }
            result => result,
        }
    }

    async fn page(&mut self, request: Request) -> GateResult<Page> {
        self.requests += 1;
        let (mut page, bytes) = (Page::default(), &mut self.bytes);
        let keep = |item: Item<'_>| match item {
            Item::Node { id, name } if *bytes <= MAX_TREE_BYTES => {
                *bytes += NODE_BYTES + name.len();
                page.nodes.insert(id, name.into());
            }
            Item::Page { total, .. } => page.total = total,
            _ => {}
        };
        let decoder = self.link.lock().await.request(&request.encode(), keep).await?;
        if self.bytes > MAX_TREE_BYTES {
            let cause = format!("the gate's tree is past the limit of {} MiB", MAX_TREE_BYTES >> 20);
            return Err(Fault::new(cause).into());
        }
        if decoder.count(List::Nodes).is_none() && page.total != Some(0) {
            let cause = format!("the reply to {} is no list: check that `address` is an IP-gate's", request.name());
            return Err(GateError::bad_reply(cause));
        }
        Ok(page)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_small_tree_is_read_every_minute_and_a_large_one_costs_a_tenth_of_the_polls_at_most() {
        assert!(polls_per_browse(50, 1) < 60);
        for (requests, queries) in [(72, 15), (600, 15), (3000, 2), (720, 150)] {
            let polling = polls_per_browse(requests, queries) as usize * queries;
            assert!(requests * 10 <= polling, "{requests}");
        }
    }
}
