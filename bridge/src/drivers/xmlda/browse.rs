//! Finds a server's items, and asks for their properties.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use fieldbridge_codec::xmlda::{Item, ItemId, Properties, Request};
use tracing::debug;

use super::link::Link;
use crate::drivers::Fault;
use crate::drivers::fault::RequestError::{self, Broken, Refused};
use crate::hub::Rules;
use crate::model::{FolderPath, Point, excerpt};

const PAGE_SIZE: u16 = 1000;
const PROPERTIES_AT_ONCE: usize = 100;
/// Enough to get from a whole batch to one item.
const MAX_HALVINGS: u32 = PROPERTIES_AT_ONCE.ilog2() + 2;
/// These limits stop the browse of a cyclic tree that keeps giving new names.
const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 200_000;
const MAX_PAGES: usize = 20_000;
const MAX_NAME_BYTES: usize = 1024;
/// A folder is given up after this many pages in a row with nothing new.
const MAX_IDLE_PAGES: usize = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct ItemInfo {
    pub id: ItemId,
    /// The point's name, escaped.
    pub name: String,
    pub title: String,
    pub place: FolderPath,
    /// Absent if the server did not give them.
    pub properties: Option<Properties>,
}

pub struct BrowseResult {
    pub items: Vec<ItemInfo>,
    /// Why some items may be missing.
    pub incomplete: Option<Fault>,
}

pub async fn browse(link: &Link, rules: &Rules) -> Result<BrowseResult, Fault> {
    let seen = HashSet::from([ItemId::default()]);
    let mut browser = Browser { link, folders: VecDeque::new(), seen, items: BTreeMap::new(), pages: 0 };
    let mut incomplete = browser.list(&ItemId::default(), &FolderPath::default()).await?;
    while let Some((folder, place)) = browser.folders.pop_front() {
        match browser.list(&folder, &place).await {
            Ok(truncated) => incomplete = incomplete.or(truncated),
            Err(Refused(fault)) => incomplete = Some(Fault::new(format!("in {}, {fault}", excerpt(&folder.name, 80)))),
            Err(Broken(fault)) => return Err(fault),
        }
    }
    let mut items = name_points(browser.items);
    items.retain(|item| rules.wants(&item.name));
    read_all_properties(link, &mut items).await?;
    Ok(BrowseResult { items, incomplete })
}

struct Browser<'a> {
    link: &'a Link,
    folders: VecDeque<(ItemId, FolderPath)>,
    /// The folders that have been queued.
    seen: HashSet<ItemId>,
    /// Each with its title.
    items: BTreeMap<ItemId, (String, FolderPath)>,
    pages: usize,
}

impl Browser<'_> {
    /// Reads every page of a folder, or returns why the list is incomplete.
    async fn list(&mut self, folder: &ItemId, place: &FolderPath) -> Result<Option<Fault>, RequestError> {
        let (mut page_size, mut next_page, mut idle_pages, mut listed) = (PAGE_SIZE, None, 0, HashSet::new());
        let truncated = |why: &str| Ok(Some(Fault::new(format_args!("{} {why}", excerpt(&folder.name, 80)))));
        loop {
            self.pages += 1;
            if self.pages > MAX_PAGES || place.folders().len() > MAX_DEPTH {
                return truncated("lies too deep, or past too many other folders");
            }
            let parts =
                self.link.request_or_isolate(&Request::browse(folder, page_size, next_page.take().as_deref())).await?;
            let (before, mut has_more) = (listed.len(), false);
            for part in parts {
                match part {
                    Item::Reply { more, continuation, .. } => (has_more, next_page) = (more, continuation),
                    Item::Element { .. } if self.seen.len() + self.items.len() >= MAX_ELEMENTS => {
                        return truncated("lies past too many other items");
                    }
                    Item::Element { id, title, is_item, has_children, .. }
                        if id.path.len() + id.name.len() <= MAX_NAME_BYTES && listed.insert(id.clone()) =>
                    {
                        self.add_element(id, title.chars().take(200).collect(), is_item, has_children, place);
                    }
                    _ => {}
                }
            }
            idle_pages = if listed.len() == before { idle_pages + 1 } else { 0 };
            match next_page {
                Some(_) if idle_pages < MAX_IDLE_PAGES => {}
                None if !has_more => return Ok(None),
                // A server with no continuation points may return everything if there is no page limit.
                None if page_size > 0 => page_size = 0,
                _ => return truncated("is never listed to its end"),
            }
        }
    }

    fn add_element(&mut self, id: ItemId, title: String, is_item: bool, has_children: bool, place: &FolderPath) {
        if (has_children || !is_item) && self.seen.insert(id.clone()) {
            let key = if title.is_empty() { &id.name } else { &title };
            self.folders.push_back((id.clone(), place.join(key, &title)));
        }
        // An item with no name is only a hint at what the folder can hold.
        if is_item && !id.name.is_empty() {
            self.items.entry(id).or_insert((title, place.clone()));
        }
    }
}

/// If two items give the same point name, the one with the shorter path keeps it, and the other's slash is encoded.
fn name_points(items: BTreeMap<ItemId, (String, FolderPath)>) -> Vec<ItemInfo> {
    let mut taken = HashSet::from(["clock_offset".to_owned()]);
    let name = |(id, (title, place)): (ItemId, _)| {
        let (path, name) = (Point::escape(&id.path), Point::escape(&id.name));
        let usual = if path.is_empty() { name.clone() } else { format!("{path}/{name}") };
        let name = if taken.insert(usual.clone()) { usual } else { format!("{path}%2F{name}") };
        ItemInfo { id, name, title, place, properties: None }
    };
    items.into_iter().map(name).collect()
}

/// A batch that is refused is halved, so that one item costs no other its unit.
async fn read_all_properties(link: &Link, items: &mut [ItemInfo]) -> Result<(), Fault> {
    let mut batches: Vec<_> = items.chunks_mut(PROPERTIES_AT_ONCE).rev().collect();
    let mut refusals_in_a_row = 0;
    while let Some(batch) = batches.pop() {
        match read_properties(link, batch).await {
            Ok(()) => refusals_in_a_row = 0,
            Err(Broken(fault)) => return Err(fault),
            Err(Refused(fault)) => {
                debug!("no properties: {fault}");
                refusals_in_a_row += 1;
                // A server may have no properties at all.
                if batch.len() > 1 && refusals_in_a_row < MAX_HALVINGS {
                    let (first, second) = batch.split_at_mut(batch.len() / 2);
                    batches.extend([second, first]);
                }
            }
        }
    }
    Ok(())
}

async fn read_properties(link: &Link, items: &mut [ItemInfo]) -> Result<(), RequestError> {
    let parts = link.request_or_isolate(&Request::properties(items.iter().map(|item| &item.id))).await?;
    let list = |part| if let Item::Properties(list) = part { Some(list) } else { None };
    let lists: Vec<_> = parts.into_iter().filter_map(list).collect();
    let by_id: HashMap<_, _> = lists.iter().map(|list| (&list.id, list)).collect();
    let is_one_each = lists.len() == items.len();
    for (at, item) in items.iter_mut().enumerate() {
        // A server need not repeat the path or the name, but it keeps the order.
        let in_order = lists.get(at).filter(|list| is_one_each && [&item.id.name, ""].contains(&&*list.id.name));
        item.properties = in_order.or(by_id.get(&item.id).copied()).cloned();
    }
    Ok(())
}
