//! The list of outputs, with their states and clients.

use axum::response::Response;

use super::guard::Reader;
use super::{State, devices, reply};

pub async fn list(web: State, _: Reader) -> Response {
    reply::array(web.context.output_states.snapshot(), |object, (name, state)| {
        devices::status(object.field("name", name), &state.status);
        devices::last_error(object.time("since", state.since), state.last_error.as_ref());
        object.array("clients", &state.clients, |object, (address, since)| {
            object.field("address", address).time("since", *since);
        });
    })
}
