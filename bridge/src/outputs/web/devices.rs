//! The list of devices, with what each can do.

use axum::http::StatusCode;
use axum::response::Response;

use super::guard::Reader;
use super::{State, reply};
use crate::hub::{Device, Status};
use crate::model::Permission;
use crate::model::message::{self, Object};

pub async fn list(web: State, Reader(caller): Reader) -> Response {
    let mut body = Vec::new();
    message::array(&mut body, web.context.hub.devices(), |object, device| {
        describe(object, &device, caller.grant.level())
    });
    reply::json(StatusCode::OK, body)
}

pub fn status(object: &mut Object, status: &Status) {
    let (word, reason) = match status {
        Status::Starting => ("starting", None),
        Status::Online => ("online", None),
        Status::Offline(reason) => ("offline", Some(&**reason)),
    };
    object.field("status", word).field("reason", &reason);
}

fn describe(object: &mut Object, device: &Device, level: Permission) {
    let (profile, points) = (device.profile(), device.table().entries().iter().filter(|entry| !entry.removed).count());
    status(object.field("name", &**device.name()).field("model", profile.model), &device.status());
    object.field("points", &points).array("methods", profile.methods, |object, method| {
        object
            .field("name", method.name)
            .field("label", method.label)
            .field("allowed", &(level == Permission::Write && device.may_call(method)));
        object.array("arguments", method.arguments, |object, argument| {
            object
                .field("name", argument.name)
                .field("label", argument.label)
                .field("type", argument.value_type.name());
            object.field("required", &argument.required).limits(argument.limits);
        });
    });
    object.array("events", profile.events, |object, kind| {
        let fields: Vec<_> = kind.fields.iter().map(|(name, _)| name).collect();
        object
            .field("name", kind.name)
            .field("label", kind.label)
            .field("fields", &fields)
            .field("outcomes", kind.outcomes);
    });
}
