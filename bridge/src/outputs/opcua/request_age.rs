//! When a Write or Call request may have been sent, and for how long its client waits.
//!
//! The library counts the timeout hint from when it reads the request, and does not show it to us. So the relay reads it.

use std::time::Duration;

use opcua::types::{BinaryDecodable, ContextOwned, NodeId, ObjectId, RequestHeader};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use crate::model::{Moment, Validity};
use crate::net::MIN_WAIT;

/// In a message chunk: its type and size, the ids of the channel and the token, and the sequence header.
const BODY_OFFSET: usize = 24;
const COMMANDS: [ObjectId; 2] =
    [ObjectId::WriteRequest_Encoding_DefaultBinary, ObjectId::CallRequest_Encoding_DefaultBinary];

/// The latest requests of one connection.
#[derive(Default)]
pub struct RequestAge {
    latest: Mutex<Latest>,
    pub hung_up: CancellationToken,
}

#[derive(Default)]
struct Latest {
    chunk: Option<Moment>,
    /// With its timeout hint, if it has one. Never set on an encrypted channel.
    command: Option<(Moment, Option<Duration>)>,
}

impl RequestAge {
    pub fn note_chunk(&self, chunk: &[u8], since: Moment) {
        let mut latest = self.latest.lock();
        latest.chunk = Some(since);
        let Some(header) = command_header(chunk) else { return };
        let hint = (header.timeout_hint > 0).then(|| Duration::from_millis(header.timeout_hint.into()));
        // Requests that waited together reach the library together, so the shortest hint stands for all.
        let earlier = latest.command.filter(|(earlier, _)| *earlier == since).and_then(|(_, hint)| hint);
        latest.command = Some((since, hint.into_iter().chain(earlier).min()));
    }

    /// Of the command that the library hands over `now`.
    pub fn validity(&self, now: Moment) -> Validity {
        let latest = self.latest.lock();
        let (since, hint) = latest.command.unwrap_or_else(|| {
            // The hint is encrypted. If the request has waited at all, the hint may have passed.
            let since = latest.chunk.unwrap_or(now);
            (since, (now.since(since) > MIN_WAIT).then_some(MIN_WAIT))
        });
        Validity { since, expires: hint.map(|hint| (since + hint).wall), hung_up: self.hung_up.clone() }
    }
}

fn command_header(chunk: &[u8]) -> Option<RequestHeader> {
    let mut body = chunk.get(BODY_OFFSET..).filter(|_| chunk.starts_with(b"MSG"))?;
    // The shortest form of these ids, which every encoder uses.
    let [1, 0, low, high] = *body.split_off(..4)? else { return None };
    let service = NodeId::new(0, u32::from(u16::from_le_bytes([low, high])));
    COMMANDS.iter().find(|&&command| service == command)?;
    RequestHeader::decode(&mut body, &ContextOwned::default().context()).ok()
}

#[cfg(test)]
mod tests {
    use opcua::types::BinaryEncodable;

    use super::*;
    use crate::model::Clock;

    const SECOND: Duration = Duration::from_secs(1);

    fn chunk(service: ObjectId, timeout_hint: u32) -> Vec<u8> {
        let context = ContextOwned::default();
        let header = RequestHeader { timeout_hint, ..RequestHeader::default() };
        let body = [NodeId::from(service).encode_to_vec(&context.context()), header.encode_to_vec(&context.context())];
        [&b"MSGF"[..], &[0; BODY_OFFSET - 4], &body.concat()].concat()
    }

    #[test]
    fn a_hint_counts_from_the_arrival_of_its_request_whatever_is_read_after_it() {
        let start = Clock::default().now();
        let requests = RequestAge::default();
        requests.note_chunk(&chunk(COMMANDS[0], 2000), start);
        requests.note_chunk(&chunk(COMMANDS[1], 0), start);
        requests.note_chunk(&chunk(ObjectId::ReadRequest_Encoding_DefaultBinary, 1), start + 5 * SECOND);
        let validity = requests.validity(start + 5 * SECOND);
        assert_eq!((validity.since, validity.expires), (start, Some((start + 2 * SECOND).wall)));

        requests.note_chunk(&chunk(COMMANDS[1], 0), start + 6 * SECOND);
        assert_eq!(requests.validity(start + 6 * SECOND).expires, None);
    }

    #[test]
    fn an_encrypted_request_that_has_waited_is_taken_to_be_past_its_hint() {
        let start = Clock::default().now();
        let requests = RequestAge::default();
        requests.note_chunk(&[&b"MSGF"[..], &[0xa7; 60]].concat(), start);
        assert_eq!(requests.validity(start).expires, None);
        assert_eq!(requests.validity(start + 2 * SECOND).expires, Some((start + SECOND).wall));
    }
}
