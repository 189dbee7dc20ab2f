//! One request and its reply, over HTTP.

use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Decoder, Item, Response};
use fieldbridge_codec::{Decode, Progress};
use hyper::StatusCode;
use tracing::debug;

use super::escape::escape_texts;
use crate::drivers::{Fault, http};

/// A longer reply is not kept, so its unescaped texts cannot be mended. The charts of all pipes are far shorter.
const MAX_KEPT_BYTES: usize = 1 << 20;

/// A request, encoded once to be sent many times.
pub struct PreparedRequest {
    pub command: &'static str,
    response: Response,
    http: http::Request,
}

/// How long the device is asked to keep an idle connection.
pub fn keep_alive_time(poll: Duration) -> Duration {
    poll.saturating_mul(2).max(Duration::from_mins(5))
}

impl PreparedRequest {
    pub fn new(path: &str, command: &xmlio::Request, keep_alive: Duration) -> Self {
        let mut http =
            http::Request::post(path, xmlio::CONTENT_TYPE, command.encode()).with_header("Connection", "keep-alive");
        http.headers.push(("Keep-Alive", keep_alive.as_secs().into()));
        Self { command: command.name(), response: command.response(), http }
    }

    /// Collects the reply's items in `empty()`. Succeeds only if the reply is complete and of the expected type.
    pub async fn execute<T>(
        &self,
        client: &http::Client,
        empty: impl Fn() -> T,
        push: impl Fn(&mut T, Item<'_>),
    ) -> Result<T, Fault> {
        let mut reply = client.fetch(&self.http).await?;
        if reply.status != StatusCode::OK {
            let status = reply.status;
            reply.finish().await;
            let path = &self.http.path;
            return Err(Fault::new(format_args!(
                "{path} answers with HTTP {status}: check that the device is a UVP-280.01"
            )));
        }
        let mut decoder = Decoder::new();
        let mut items = empty();
        let mut body = Vec::new();
        let mut progress = Ok(Progress::NeedMore);
        while progress != Ok(Progress::Complete) && !ends_reply(&body) {
            let Some(piece) = reply.piece().await? else { break };
            progress = decoder.feed(&piece, |item| push(&mut items, item));
            if body.len() <= MAX_KEPT_BYTES {
                body.extend_from_slice(&piece);
            }
            if decoder.response().is_none() || body.len() > MAX_KEPT_BYTES {
                progress.clone()?;
            }
        }
        reply.finish().await;
        if progress != Ok(Progress::Complete)
            && let Err(error) = decoder.finish(|item| push(&mut items, item))
        {
            items = empty();
            Decoder::new().decode_all(&escape_texts(&body), |item| push(&mut items, item)).or(Err(error.clone()))?;
            debug!("the reply to {} has text that is not escaped: {error}", self.command);
        }
        if decoder.response() != Some(self.response) {
            client.hang_up();
            return Err(self.wrong_reply());
        }
        Ok(items)
    }

    pub fn wrong_reply(&self) -> Fault {
        let hint = "check any proxy or modem on the way to the device";
        Fault::new(format_args!("the reply does not answer {}: {hint}", self.command))
    }
}

/// The decoder may miss the end after an unescaped text, and a reply with no length has no other.
fn ends_reply(body: &[u8]) -> bool {
    const END: &[u8] = b"</UVPinfo>";
    const MAX_PADDING: usize = 16;
    let padding = body.iter().rev().take(MAX_PADDING).take_while(|&&byte| byte <= b' ').count();
    body.get(..body.len() - padding).is_some_and(|text| text.ends_with(END))
}
