//! One request and its reply on one connection: as bare JSON, or through the maker's HTTP gate.

use bytes::Bytes;
use fieldbridge_codec::ipgate::{self as wire, Decoder, Item};
use fieldbridge_codec::{Decode, ErrorKind, Progress};
use http_body_util::{BodyExt, Empty};
use hyper::client::conn::http1;
use hyper::header::{CACHE_CONTROL, CONNECTION, HOST};
use hyper_util::rt::TokioIo;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio_util::task::AbortOnDropHandle;

use super::error::{GateError, GateResult};
use crate::drivers::Fault;
use crate::hub::Tap;
use crate::net::{Address, Stream};

pub const HTTP: &str = "http";
const CUT_SHORT: &str = "the reply was cut short: check the link to the gate";

/// Writes `request` and reads up to the reply's last brace. The decoder that it gives has the counts of the lists.
pub async fn exchange(
    stream: impl Stream,
    address: &Address,
    request: &[u8],
    buffer: &mut [u8],
    sink: impl FnMut(Item<'_>),
) -> GateResult<Decoder> {
    // The trace gets the JSON and not the URL: only there can it find the hash, which it hides.
    let tap = Tap::sent(|| "query".into(), request);
    let reply = Reply { decoder: Decoder::new(), tap, sink, error: None, has_data: false };
    if address.scheme == HTTP {
        Box::pin(over_http(stream, address, request, reply)).await
    } else {
        over_tcp(stream, request, buffer, reply).await
    }
}

async fn over_tcp(
    mut stream: impl Stream,
    request: &[u8],
    buffer: &mut [u8],
    mut reply: Reply<impl FnMut(Item<'_>)>,
) -> GateResult<Decoder> {
    // A dropped client sees a reset or a plain end, on writing or on reading, depending on timing.
    stream.write_all(request).await.map_err(|_| GateError::Dropped)?;
    while let Ok(length @ 1..) = stream.read(buffer).await {
        if reply.feed(&buffer[..length])? == Progress::Complete {
            return reply.into_result();
        }
    }
    if reply.has_data { reply.finish() } else { Err(GateError::Dropped) }
}

async fn over_http(
    stream: impl Stream,
    address: &Address,
    request: &[u8],
    mut reply: Reply<impl FnMut(Item<'_>)>,
) -> GateResult<Decoder> {
    let request = hyper::Request::get(url(address, request))
        .header(HOST, address.to_string())
        .header(CONNECTION, "close")
        // Two polls have the same URL, and a proxy must not answer the second.
        .header(CACHE_CONTROL, "no-cache");
    let request = request.body(Empty::<Bytes>::new()).map_err(Fault::new)?;
    let (mut sender, connection) = http1::Builder::new()
        .title_case_headers(true)
        .allow_spaces_after_header_name_in_responses(true)
        .ignore_invalid_headers_in_responses(true)
        .handshake(TokioIo::new(stream))
        .await
        .map_err(Fault::new)?;
    let _connection = AbortOnDropHandle::new(tokio::spawn(connection));
    let mut response = sender.send_request(request).await.map_err(|error| {
        let not_http = "the reply is not HTTP: for the IP-gate itself, leave http:// out of `address`";
        if error.is_parse() { GateError::bad_reply(not_http) } else { GateError::Dropped }
    })?;
    let status = response.status();
    let body = async {
        while let Some(Ok(frame)) = response.frame().await {
            if reply.feed(&frame.into_data().unwrap_or_default())? == Progress::Complete {
                return reply.into_result();
            }
        }
        reply.finish()
    };
    match body.await {
        Ok(_) | Err(GateError::BadReply(_)) if !status.is_success() => {
            Err(Fault::new(format_args!("the HTTP gate answers {status}: check the URL in `address`")).into())
        }
        result => result,
    }
}

/// The HTTP gate takes the same JSON, but with colons in addresses.
fn url(address: &Address, request: &[u8]) -> String {
    let with_colons = |text: &str| match text.parse::<wire::Address>() {
        Ok(_) => text.replace('.', ":"),
        Err(_) => text.to_owned(),
    };
    let json = String::from_utf8_lossy(request).split('"').map(with_colons).collect::<Vec<_>>().join("\"");
    let path = address.path.as_deref().unwrap_or("/");
    let separator = if path.contains('?') { '&' } else { '?' };
    format!("{path}{separator}query={}", utf8_percent_encode(&json, NON_ALPHANUMERIC))
}

struct Reply<F> {
    decoder: Decoder,
    tap: Tap,
    sink: F,
    error: Option<GateError>,
    has_data: bool,
}

impl<F: FnMut(Item<'_>)> Reply<F> {
    fn feed(&mut self, piece: &[u8]) -> GateResult<Progress> {
        self.has_data = true;
        self.tap.received(piece);
        self.decoder.feed(piece, |item| sort(item, &mut self.error, &mut self.sink)).map_err(unreadable)
    }

    fn finish(mut self) -> GateResult<Decoder> {
        self.decoder.finish(|item| sort(item, &mut self.error, &mut self.sink)).map_err(unreadable)?;
        self.into_result()
    }

    fn into_result(self) -> GateResult<Decoder> {
        self.error.map_or(Ok(self.decoder), Err)
    }
}

/// Keeps an item that tells of a failure, and passes any other on.
#[inline]
fn sort(item: Item<'_>, error: &mut Option<GateError>, sink: &mut impl FnMut(Item<'_>)) {
    match item {
        Item::Error { refusal, message } => *error = Some(GateError::Refused { refusal, message: message.into() }),
        Item::NotOk if error.is_none() => *error = Some(GateError::NotOk),
        item => sink(item),
    }
}

/// Leaves out the error's offset: it changes with the values, so each attempt would be logged as a new fault.
fn unreadable(error: fieldbridge_codec::Error) -> GateError {
    tracing::debug!("a reply cannot be read: {error}");
    GateError::bad_reply(match error.kind() {
        ErrorKind::Truncated(_) => CUT_SHORT.into(),
        kind => format!("the reply cannot be read ({kind}): check that `address` is an IP-gate's"),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_get_colons() {
        let address = Address::parse("http://gate/api?site=1", &[(HTTP, 80)]).unwrap();
        let url = url(&address, br#"{"ti":["1.2.3"],"start":"01.02.2025 03:04","value":-1.5}"#);
        assert_eq!(
            percent_encoding::percent_decode_str(&url).decode_utf8_lossy(),
            r#"/api?site=1&query={"ti":["1:2:3"],"start":"01.02.2025 03:04","value":-1.5}"#
        );
    }
}
