//! A device's wire trace, as JSON lines that `fieldbridge decode` reads.

use axum::extract::Path;
use base64::Engine;

use super::State;
use super::guard::Writer;
use super::reply::{self, Reply};
use crate::model::message::Object;

pub async fn start(web: State, Writer(caller): Writer, Path(device): Path<String>) -> Reply {
    web.device(&device)?.trace().start();
    tracing::info!(%device, origin = %caller.origin(), "a wire trace is being recorded");
    Ok(reply::done())
}

pub async fn clear(web: State, _: Writer, Path(device): Path<String>) -> Reply {
    web.device(&device)?.trace().clear();
    Ok(reply::done())
}

pub async fn download(web: State, _: Writer, Path(name): Path<String>) -> Reply {
    let device = web.device(&name)?;
    let ((is_recording, exchanges), mut body) = (device.trace().read(device.profile().secrets), Vec::new());
    Object::new(&mut body)
        .field("fieldbridge_trace", &1)
        .field("device", &name)
        .field("model", device.profile().model)
        .field("recording", &is_recording);
    for exchange in exchanges {
        body.push(b'\n');
        let mut object = Object::new(&mut body);
        object.time("time", exchange.time).field("title", &exchange.title);
        object.field("request", &String::from_utf8_lossy(&exchange.request));
        match str::from_utf8(&exchange.reply) {
            Ok(text) => object.field("reply", text),
            Err(_) => object.field("reply_base64", &base64::engine::general_purpose::STANDARD.encode(&exchange.reply)),
        };
        object.optional("cut", exchange.is_cut.then_some(true));
    }
    body.push(b'\n');
    Ok(reply::download(&format!("{name} trace"), "jsonl", "application/x-ndjson", body))
}
