//! Current values and descriptions.

use std::sync::Arc;

use axum::extract::Path;
use axum::http::StatusCode;
use serde::Deserialize;

use super::budget::Requester;
use super::guard::Reader;
use super::reply::{self, Parameters, Problem, Reply};
use super::{State, Web};
use crate::hub::{Device, Entry};
use crate::model::Point;
use crate::model::message::Object;

const MAX_PAGE: usize = 1000;
const MAX_WORDS: usize = 8;
/// A driver waits while its table is read, so a long one is read in steps.
const STEP: usize = 1024;

type Describe = fn(&mut Object, &Entry);
const VALUE: Describe = |object, entry| _ = object.sample(&entry.sample, entry.point.unit.as_ref());
const META: Describe = |object, entry| _ = object.meta(&entry.point);

/// A name's own percent signs may or may not have been encoded once more in the path.
pub fn find(device: &Device, name: &str) -> Option<Entry> {
    let table = device.table();
    table.find(name).or_else(|| table.find(&Point::escape(name))).map(|(_, entry)| entry.clone())
}

pub fn entry(device: &Device, name: &str) -> Result<Entry, Problem> {
    find(device, name).ok_or_else(|| match device.status().is_online() {
        true => Problem::unknown("the device has no such point"),
        false => Problem::unavailable("the device does not answer, and has not listed such a point"),
    })
}

async fn visit(device: &Device, mut visit: impl FnMut(&Entry)) {
    for start in (0..).step_by(STEP) {
        match device.table().entries().get(start..) {
            Some(rest @ [_, ..]) => rest.iter().take(STEP).filter(|entry| !entry.removed).for_each(&mut visit),
            _ => return,
        }
        tokio::task::yield_now().await;
    }
}

fn one(web: &Web, (device, point): &(String, String), describe: Describe) -> Reply {
    let entry = entry(&*web.device(device)?, point)?;
    Ok(reply::object(StatusCode::OK, |object| describe(object, &entry)))
}

async fn all(web: &Web, device: &str, describe: Describe) -> Reply {
    let device = web.device(device)?;
    let mut body = Vec::new();
    let mut object = Object::new(&mut body);
    visit(&device, |entry| describe(&mut object.nested(&entry.point.name), entry)).await;
    drop(object);
    Ok(reply::json(StatusCode::OK, body))
}

pub async fn value(web: State, _: Reader, Path(names): Path<(String, String)>) -> Reply {
    one(&web, &names, VALUE)
}

pub async fn meta(web: State, _: Reader, Path(names): Path<(String, String)>) -> Reply {
    one(&web, &names, META)
}

pub async fn values(web: State, _: Reader, requester: Requester, Path(device): Path<String>) -> Reply {
    web.scan(requester, all(&web, &device, VALUE)).await
}

pub async fn metas(web: State, _: Reader, requester: Requester, Path(device): Path<String>) -> Reply {
    web.scan(requester, all(&web, &device, META)).await
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Search {
    q: String,
    device: String,
    offset: usize,
    limit: Option<usize>,
}

impl Web {
    async fn scan(&self, requester: Requester, read: impl Future<Output = Reply>) -> Reply {
        requester.while_connected(self.budgets.scans.run(requester.address, read)).await
    }

    /// One device, or all of them if `name` is empty.
    pub(super) fn devices_named(&self, name: &str) -> Result<Vec<Arc<Device>>, Problem> {
        if name.is_empty() { Ok(self.context.hub.devices()) } else { Ok(vec![self.device(name)?]) }
    }
}

fn fold_case(text: &str) -> impl Iterator<Item = char> {
    text.chars().flat_map(char::to_lowercase).map(|c| if c == 'ё' { 'е' } else { c })
}

pub async fn search(web: State, _: Reader, requester: Requester, Parameters(search): Parameters<Search>) -> Reply {
    web.scan(requester, matching(&web, search)).await
}

async fn matching(web: &Web, search: Search) -> Reply {
    let (query, limit) = (fold_case(&search.q).collect::<String>(), search.limit.unwrap_or(100).min(MAX_PAGE));
    let words: Vec<_> = query.split_whitespace().take(MAX_WORDS).collect();
    let mut total = 0_usize;
    let mut page = Vec::new();
    let mut text = String::new();
    for device in web.devices_named(&search.device)? {
        let consider = |entry: &Entry| {
            text.clear();
            if !words.is_empty() {
                let parts = [device.name(), "/", &entry.point.name, " ", &entry.point.label];
                text.extend(parts.into_iter().flat_map(fold_case));
            }
            if words.iter().all(|word| text.contains(word)) {
                let is_on_page = total >= search.offset && page.len() < limit;
                page.extend(is_on_page.then(|| (device.name().clone(), entry.clone())));
                total += 1;
            }
        };
        visit(&device, consider).await;
    }
    Ok(reply::object(StatusCode::OK, |object| {
        object.field("total", &total).array("points", page, |object, (device, entry)| {
            let place: Vec<_> = entry.point.place.folders().iter().map(|folder| &folder.title).collect();
            object.field("device", &*device).field("point", &*entry.point.name).field("place", &place);
            META(&mut object.nested("meta"), &entry);
            VALUE(&mut object.nested("value"), &entry);
        });
    }))
}
