//! What readers may take, from one address and in all. Work waits for its turn; memory is given at once or refused.

use std::net::{IpAddr, SocketAddr};

use axum::body::{Body, Bytes, HttpBody};
use axum::extract::{ConnectInfo, FromRequestParts, Request};
use axum::http::request::Parts;
use axum::http::{HeaderValue, StatusCode, header};
use axum::middleware::Next;
use axum::response::Response;
use futures_util::{StreamExt, stream};

use super::State;
use super::client::Client;
use super::reply::{Problem, Reply};
use crate::net::{Permit, Quota};

const MIB: u32 = 1 << 20;
/// A reply of at most this size is not counted, since the limit of connections bounds all such replies.
const SMALL_REPLY_BYTES: u64 = 256 << 10;
/// The HTTP server copies each piece that it gets, and takes the next one only when the client reads.
const PIECE_BYTES: usize = 32 << 10;

pub struct Budgets {
    /// Requests that walk all points.
    pub scans: Quota<IpAddr>,
    /// Reads of history, counted apart for each device whose archive they may have to wait for.
    pub histories: Quota<(IpAddr, Option<String>)>,
    unread_bytes: Quota<IpAddr>,
    streams: Quota<IpAddr>,
}

impl Default for Budgets {
    fn default() -> Self {
        Self {
            scans: Quota::new(2, 4),
            histories: Quota::new(4, 16),
            unread_bytes: Quota::new(64 * MIB, 256 * MIB),
            streams: Quota::new(64, 128),
        }
    }
}

impl Budgets {
    /// Counts a response against the budgets until it is sent, or its connection closes.
    fn admit(&self, address: IpAddr, response: Response) -> Reply {
        let (mut head, body) = response.into_parts();
        let body = match body.size_hint().exact() {
            Some(0..=SMALL_REPLY_BYTES) => body,
            Some(length) => {
                let refusal = "too many large replies are still unread: read or close them, and ask again";
                let permit = self.unread_bytes.try_take(address, length).ok_or_else(|| Problem::busy(refusal))?;
                head.headers.insert(header::CONTENT_LENGTH, HeaderValue::from(length));
                holding(permit, body)
            }
            None => {
                let refusal = "too many event streams are open: close one, and ask again";
                holding(self.streams.try_take(address, 1).ok_or_else(|| Problem::busy(refusal))?, body)
            }
        };
        Ok(Response::from_parts(head, body))
    }
}

/// The same body in small pieces. It owns the permit.
fn holding(permit: Permit, body: Body) -> Body {
    Body::from_stream(body.into_data_stream().flat_map(move |data| {
        let _held = &permit;
        match data {
            Ok(data) => stream::iter(pieces(data).map(Ok)).left_stream(),
            Err(error) => stream::iter([Err(error)]).right_stream(),
        }
    }))
}

fn pieces(mut data: Bytes) -> impl Iterator<Item = Bytes> {
    std::iter::from_fn(move || (!data.is_empty()).then(|| data.split_to(data.len().min(PIECE_BYTES))))
}

/// The result of a command is never refused: the command has been carried out.
pub async fn limit_replies(web: State, requester: Requester, request: Request, next: Next) -> Reply {
    let is_read = request.method().is_safe();
    let response = next.run(request).await;
    if is_read { web.budgets.admit(requester.address, response) } else { Ok(response) }
}

/// The connection that a request came on.
pub struct Requester {
    pub address: IpAddr,
    client: Client,
}

impl Requester {
    /// Drops the read once its client has hung up.
    pub async fn while_connected(&self, read: impl Future<Output = Reply>) -> Reply {
        tokio::select! {
            reply = read => reply,
            () = self.client.abandons_read() => Err(Problem::new(StatusCode::REQUEST_TIMEOUT, "invalid", "hung up")),
        }
    }
}

impl<S: Sync> FromRequestParts<S> for Requester {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Problem> {
        let connection = parts.extensions.get::<ConnectInfo<SocketAddr>>().zip(parts.extensions.get::<Client>());
        let (address, client) = connection.ok_or_else(|| Problem::unavailable("the request has no connection"))?;
        Ok(Self { address: address.ip(), client: client.clone() })
    }
}

#[cfg(test)]
mod tests {
    use axum::response::IntoResponse;

    use super::*;

    fn admit(budgets: &Budgets, host: u8, body: Body) -> Response {
        budgets.admit([127, 0, 0, host].into(), Response::new(body)).into_response()
    }

    /// The responses that are admitted before the first refusal.
    fn fill(budgets: &Budgets, host: u8, body: impl Fn() -> Body) -> Vec<Response> {
        let responses = (0..1000).map(|_| admit(budgets, host, body()));
        responses.take_while(|response| response.status() != StatusCode::TOO_MANY_REQUESTS).collect()
    }

    #[tokio::test]
    async fn unread_replies_are_limited_for_one_address_and_for_all() {
        let budgets = Budgets::default();
        let large: Bytes = (0..10 * MIB).map(|n| (n % 251) as u8).collect();
        let mut unread = [1, 2, 3, 4, 5].map(|host| fill(&budgets, host, || large.clone().into()));
        assert_eq!(unread.each_ref().map(Vec::len), [6, 6, 6, 6, 1]);
        assert_eq!(admit(&budgets, 1, "small".into()).status(), StatusCode::OK);

        let (head, body) = unread[0].remove(0).into_parts();
        assert_eq!(head.headers[header::CONTENT_LENGTH], large.len().to_string());
        assert!(axum::body::to_bytes(body, usize::MAX).await.unwrap() == large);
        assert_eq!(fill(&budgets, 1, || large.clone().into()).len(), 1);
    }

    #[test]
    fn event_streams_are_limited_for_one_address_and_for_all() {
        let budgets = Budgets::default();
        let endless = || Body::from_stream(stream::pending::<Result<Bytes, std::io::Error>>());
        let open = [1, 2, 3].map(|host| fill(&budgets, host, endless));
        assert_eq!(open.each_ref().map(Vec::len), [64, 64, 0]);
        drop(open);
        assert_eq!(fill(&budgets, 3, endless).len(), 64);
    }
}
