//! Finds a server's items, and asks for their properties.

use std::collections::{BTreeMap, HashMap, HashSet, VecDeque};

use fieldbridge_codec::xmlda::{Item, ItemId, Properties, Request};
use tracing::debug;

use super::link::Link;
use crate::drivers::Fault;
use crate::drivers::fault::RequestError;
use crate::hub::Rules;
use crate::model::{FolderPath, Point, excerpt};

const PAGE: u16 = 1000;
const PROPERTIES_AT_ONCE: usize = 100;
/// With these, a tree that links back to itself under ever new names still ends.
const MAX_DEPTH: usize = 32;
const MAX_ELEMENTS: usize = 200_000;
const MAX_PAGES: usize = 20_000;
const MAX_NAME_BYTES: usize = 1024;
/// A folder is given up after this many pages in a row with nothing new.
const MAX_IDLE_PAGES: usize = 4;

#[derive(Debug, Clone, PartialEq)]
pub struct Listed {
    pub id: ItemId,
    /// The point's, escaped.
    pub name: String,
    pub title: String,
    pub place: FolderPath,
    /// Absent if the server would not tell.
    pub properties: Option<Properties>,
}

pub struct Survey {
    pub items: Vec<Listed>,
    /// Why some items may be missing.
    pub gap: Option<Fault>,
}

pub async fn survey(link: &Link, rules: &Rules) -> Result<Survey, Fault> {
    let mut walk = Walk { link, folders: VecDeque::new(), seen: HashSet::new(), items: BTreeMap::new(), pages: 0 };
    walk.seen.insert(ItemId::default());
    let mut gap = walk.list(&ItemId::default(), &FolderPath::default()).await?;
    while let Some((folder, place)) = walk.folders.pop_front() {
        match walk.list(&folder, &place).await {
            Ok(cut) => gap = gap.or(cut),
            Err(RequestError::Refused(fault)) => {
                gap = Some(Fault::new(format_args!("in {}, {fault}", excerpt(&folder.name, 80))))
            }
            Err(RequestError::Broken(fault)) => return Err(fault),
        }
    }
    let mut items = named(walk.items);
    items.retain(|item| rules.wants(&item.name));
    for batch in items.chunks_mut(PROPERTIES_AT_ONCE) {
        describe(link, batch).await?;
    }
    Ok(Survey { items, gap })
}

struct Walk<'a> {
    link: &'a Link,
    folders: VecDeque<(ItemId, FolderPath)>,
    /// The folders that have been queued.
    seen: HashSet<ItemId>,
    /// Each with its title.
    items: BTreeMap<ItemId, (String, FolderPath)>,
    pages: usize,
}

impl Walk<'_> {
    /// Reads every page of a folder, or tells why not.
    async fn list(&mut self, folder: &ItemId, place: &FolderPath) -> Result<Option<Fault>, RequestError> {
        let (mut most, mut from, mut idle_pages, mut listed) = (PAGE, None, 0, HashSet::new());
        let cut = |why: &str| Ok(Some(Fault::new(format_args!("{} {why}", excerpt(&folder.name, 80)))));
        loop {
            self.pages += 1;
            if self.pages > MAX_PAGES || place.folders().len() > MAX_DEPTH {
                return cut("lies too deep, or past too many other folders");
            }
            let parts = self.link.ask(&Request::browse(folder, most, from.take().as_deref())).await?;
            let (before, mut has_more) = (listed.len(), false);
            for part in parts {
                match part {
                    Item::Reply { more, continuation, .. } => (has_more, from) = (more, continuation),
                    Item::Element { .. } if self.seen.len() + self.items.len() >= MAX_ELEMENTS => {
                        return cut("lies past too many other items");
                    }
                    Item::Element { id, title, is_item, has_children, .. }
                        if id.path.len() + id.name.len() <= MAX_NAME_BYTES && listed.insert(id.clone()) =>
                    {
                        self.note(id, title.chars().take(200).collect(), is_item, has_children, place);
                    }
                    _ => {}
                }
            }
            idle_pages = if listed.len() == before { idle_pages + 1 } else { 0 };
            match from {
                Some(_) if idle_pages < MAX_IDLE_PAGES => {}
                None if !has_more => return Ok(None),
                // A server that cannot go on from a page may give everything at once.
                None if most > 0 => most = 0,
                _ => return cut("is never listed to its end"),
            }
        }
    }

    fn note(&mut self, id: ItemId, title: String, is_item: bool, has_children: bool, place: &FolderPath) {
        if (has_children || !is_item) && self.seen.insert(id.clone()) {
            let key = if title.is_empty() { &id.name } else { &title };
            self.folders.push_back((id.clone(), place.join(key, &title)));
        }
        // One with no name is only a hint at what the folder can hold.
        if is_item && !id.name.is_empty() {
            self.items.entry(id).or_insert((title, place.clone()));
        }
    }
}

/// Where two items spell the same name, the one with the shorter path keeps it, and the other's slash is encoded.
fn named(items: BTreeMap<ItemId, (String, FolderPath)>) -> Vec<Listed> {
    let mut taken = HashSet::from(["clock_offset".to_owned()]);
    let name = |(id, (title, place)): (ItemId, _)| {
        let (path, name) = (Point::escape(&id.path), Point::escape(&id.name));
        let usual = if path.is_empty() { name.clone() } else { format!("{path}/{name}") };
        let name = if taken.insert(usual.clone()) { usual } else { format!("{path}%2F{name}") };
        Listed { id, name, title, place, properties: None }
    };
    items.into_iter().map(name).collect()
}

async fn describe(link: &Link, items: &mut [Listed]) -> Result<(), Fault> {
    let parts = match link.ask(&Request::properties(items.iter().map(|item| &item.id))).await {
        Ok(parts) => parts,
        Err(RequestError::Refused(fault)) => {
            debug!("no properties: {fault}");
            return Ok(());
        }
        Err(RequestError::Broken(fault)) => return Err(fault),
    };
    let lists: Vec<_> = parts
        .into_iter()
        .filter_map(|part| if let Item::Properties(list) = part { Some(list) } else { None })
        .collect();
    let by_id: HashMap<_, _> = lists.iter().map(|list| (&list.id, list)).collect();
    let is_one_each = lists.len() == items.len();
    for (at, item) in items.iter_mut().enumerate() {
        // A server need not repeat the path or the name, but it keeps the order.
        let in_order = lists.get(at).filter(|list| is_one_each && [&item.id.name, ""].contains(&&*list.id.name));
        item.properties = in_order.or(by_id.get(&item.id).copied()).cloned();
    }
    Ok(())
}
