//! The module redirects whoever calls it by another name than its own.

use hyper::header::LOCATION;
use hyper::{StatusCode, Uri};

use crate::drivers::http::Reply;
use crate::drivers::route::{Route, SCHEMES};
use crate::model::excerpt;
use crate::net::Address;

/// The name that a redirect asks to be called by. It is never resolved: it may be another module's.
pub fn name_wanted(route: &Route, reply: &Reply) -> Option<String> {
    let target = target(reply).filter(|target| target.scheme_str().is_none_or(|it| it == route.address.scheme))?;
    Some(target.authority()?.to_string()).filter(|name| Address::parse(name, SCHEMES).is_ok())
}

fn target(reply: &Reply) -> Option<Uri> {
    let location = reply.headers.get(LOCATION).filter(|_| reply.status == StatusCode::FOUND)?;
    Uri::try_from(location.as_bytes()).ok()
}

/// What to do about a redirect that was not followed.
pub fn cure(reply: &Reply) -> String {
    let origin = target(reply).and_then(|to| Some(format!("{}://{}", to.scheme_str()?, to.authority()?)));
    let origin =
        origin.map_or_else(|| "the module's default host name".into(), |origin| excerpt(&origin, 100).to_string());
    format!(": it redirects to {origin}. If that is this module and the protocol that you want, put it in `address`")
}
