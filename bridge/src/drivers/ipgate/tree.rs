//! The walk over channels, RTUs and their objects.

use std::collections::BTreeMap;

use fieldbridge_codec::ipgate::{Address, Item, Kind, List, PAGE_SIZE, Point, Refusal, Request};
use tokio::sync::Mutex;

use super::link::{Failure, Link};
use crate::drivers::Fault;
use crate::model::Place;

/// Ends the walk of a tree that has no end. Each node counts as its name and [`NODE_BYTES`].
const MAX_TREE_BYTES: usize = 64 << 20;
const NODE_BYTES: usize = 64;

pub struct Rtu {
    pub place: Place,
    /// With their names.
    pub objects: Vec<(Point, String)>,
}

/// Names by id.
type Nodes = BTreeMap<u32, String>;

/// Reads the whole tree. The link is taken for one page at a time, so polls go on meanwhile.
pub async fn read(link: &Mutex<Link>) -> Result<Vec<Rtu>, Fault> {
    let (mut walk, mut tree) = (Walk { link, bytes: 0 }, Vec::new());
    for (channel, title) in walk.page(Request::channels()).await?.nodes {
        let place = Place::default().join(&channel.to_string(), &title);
        for (rtu, title) in walk.branch(Request::rtus(channel)).await?.nodes {
            let mut objects = Vec::new();
            for kind in Kind::ALL {
                let point = |object| Point { kind, address: Address::new(channel, rtu, object) };
                objects.extend(walk.objects(kind, channel, rtu).await?.into_iter().map(|(id, name)| (point(id), name)));
            }
            tree.push(Rtu { place: place.join(&rtu.to_string(), &title), objects });
        }
    }
    Ok(tree)
}

#[derive(Default)]
struct Page {
    nodes: Nodes,
    /// Of all pages together.
    total: Option<u32>,
}

struct Walk<'a> {
    link: &'a Mutex<Link>,
    bytes: usize,
}

impl Walk<'_> {
    async fn objects(&mut self, kind: Kind, channel: u32, rtu: u32) -> Result<Nodes, Fault> {
        let (mut objects, mut from) = (Nodes::new(), None);
        loop {
            let Page { nodes, total } = self.branch(Request::objects(kind, channel, rtu, from)).await?;
            let Some(&last) = nodes.keys().next_back() else { return Ok(objects) };
            if from.is_some_and(|from| last < from) {
                return Err(Fault::new(format_args!(
                    "the gate repeats a page of the list {kind}/{channel}.{rtu}: see the gate's log"
                )));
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

    /// A page under a channel or an RTU. One that the gate lists but will not open costs the others nothing.
    async fn branch(&mut self, request: Request) -> Result<Page, Failure> {
        match self.page(request.clone()).await {
            Err(failure @ Failure::Refused { refusal: Refusal::BadRequest, .. }) => {
                let request = request.encode();
                tracing::warn!("part of the tree is left out: to {}, {failure}", String::from_utf8_lossy(&request));
                Ok(Page::default())
            }
            result => result,
        }
    }

    async fn page(&mut self, request: Request) -> Result<Page, Failure> {
        let (mut page, bytes) = (Page::default(), &mut self.bytes);
        let keep = |item: Item<'_>| match item {
            Item::Node { id, name } if *bytes <= MAX_TREE_BYTES => {
                *bytes += NODE_BYTES + name.len();
                page.nodes.insert(id, name.into());
            }
            Item::Page { total, .. } => page.total = total,
            _ => {}
        };
        let decoder = self.link.lock().await.ask(&request.encode(), keep).await?;
        if self.bytes > MAX_TREE_BYTES {
            let cause = format!("the gate's tree is past the limit of {} MiB", MAX_TREE_BYTES >> 20);
            return Err(Fault::new(cause).into());
        }
        if decoder.count(List::Nodes).is_none() && page.total != Some(0) {
            let cause = format!("the reply to {} is no list: check that `address` is an IP-gate's", request.name());
            return Err(Fault::new(cause).into());
        }
        Ok(page)
    }
}
