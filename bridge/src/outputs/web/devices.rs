//! The list of devices, with how each is doing and what it can do.

use axum::response::Response;

use super::guard::Reader;
use super::{State, reply};
use crate::hub::{Device, Status, TimedError};
use crate::model::Permission;
use crate::model::message::{Object, time_text};

pub async fn list(web: State, Reader(caller): Reader) -> Response {
    reply::array(web.context.hub.devices(), |object, device| describe(object, &device, caller.grant.level()))
}

pub fn status(object: &mut Object, status: &Status) {
    let (word, reason) = match status {
        Status::Starting => ("starting", None),
        Status::Online => ("online", None),
        Status::Offline(reason) => ("offline", Some(&**reason)),
    };
    object.field("status", word).field("reason", &reason);
}

pub fn last_error(object: &mut Object, error: Option<&TimedError>) {
    match error {
        Some((time, message)) => _ = object.nested("last_error").time("time", *time).field("message", &**message),
        None => _ = object.field("last_error", &()),
    }
}

fn diagnostics(object: &mut Object, device: &Device) {
    let stats = device.stats().clone();
    let clock_offset = device.table().clock_offset();
    let (received, sent) = device.traffic().bytes();
    object.field("enabled", &!device.rules().is_disabled).field("last_read", &stats.last_read.map(time_text));
    last_error(object, device.last_error().get().as_ref());
    object.field("clock_offset", &clock_offset).field("backlog", &stats.backlog().as_secs());
    object.nested("bytes").field("in", &received).field("out", &sent);
}

fn describe(object: &mut Object, device: &Device, level: Permission) {
    let (profile, points) = (device.profile(), device.table().entries().iter().filter(|entry| !entry.removed).count());
    status(object.field("name", &**device.name()).field("model", profile.model), &device.status());
    diagnostics(object, device);
    object.field("points", &points).array("methods", profile.methods, |object, method| {
        let is_allowed = level == Permission::Write && device.may_call(method);
        object.field("name", method.name).field("label", method.label).field("allowed", &is_allowed);
        object.array("arguments", method.arguments, |object, argument| {
            object.field("name", argument.name).field("label", argument.label);
            object.field("type", argument.value_type.name()).field("required", &argument.required);
            object.limits(argument.limits);
        });
    });
    object.array("events", profile.events, |object, kind| {
        let fields: Vec<_> = kind.fields.iter().map(|(name, _)| name).collect();
        object.field("name", kind.name).field("label", kind.label);
        object.field("fields", &fields).field("outcomes", kind.outcomes);
    });
}
