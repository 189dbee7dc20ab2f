//! The server's limits. docs/opcua.md states them, and the Server object has those that the standard names.

use std::ops::RangeInclusive;
use std::time::Duration;

use opcua::types::StatusCode;

const MIB: usize = 1 << 20;
const SECOND: Duration = Duration::from_secs(1);
const HOUR: Duration = Duration::from_hours(1);

pub const CONNECTIONS: usize = 256;
pub const CONNECTIONS_OF_ADDRESS: usize = 128;
/// For the Hello, and then for OpenSecureChannel.
pub const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(5);
/// For a connection that is silent and has no session, or that does not read.
pub const IDLE_TIMEOUT: Duration = Duration::from_mins(2);
pub const TOKEN_LIFETIME: RangeInclusive<Duration> = SECOND..=HOUR;

pub const CHUNK_BYTES: usize = 65_535;
pub const MESSAGE_BYTES: usize = 16 * MIB;
/// A decoded message takes many times its size, so a stranger's must be small.
pub const MESSAGE_BYTES_BEFORE_LOGIN: usize = 128 << 10;
pub const STRING_BYTES: usize = 65_535;
pub const ARRAY_LENGTH: usize = 100_000;
/// Unfinished requests and unread responses, beyond the first MiB of each connection.
pub const BUFFER_MIB: u32 = 256;
pub const BUFFER_MIB_OF_ADDRESS: u32 = 128;
/// The requests of one connection that wait for a device, the journal or a password check.
pub const SLOW_REQUESTS: usize = 1000;

pub const SESSIONS: usize = 100;
pub const SESSION_TIMEOUT: RangeInclusive<Duration> = SECOND..=HOUR;
pub const BROWSE_CONTINUATION_POINTS: usize = 1000;
pub const HISTORY_CONTINUATION_POINTS: usize = 5000;

/// Also for TranslateBrowsePathsToNodeIds, RegisterNodes and the services of monitored items.
pub const NODES_PER_READ: usize = 100_000;
pub const NODES_PER_WRITE: usize = 10_000;
pub const NODES_PER_BROWSE: usize = 1000;
pub const NODES_PER_HISTORY_READ: usize = 100;
pub const METHODS_PER_CALL: usize = 100;
pub const SUBSCRIPTIONS_PER_CALL: usize = 1000;
pub const ACKNOWLEDGEMENTS: usize = 2000;
/// Values or events of one node.
pub const HISTORY_PAGE: usize = 5000;
/// The fields that an event filter selects, and the operands of its where clause.
pub const FILTER_OPERANDS: usize = 1024;
pub const LITERAL_BYTES: usize = 512;
/// Of all the Like patterns in a filter. Matching takes a pattern's length times the text's.
pub const PATTERN_BYTES: usize = 1024;

pub const SUBSCRIPTIONS: usize = 10_000;
pub const SUBSCRIPTIONS_OF_SESSION: usize = 100;
pub const PUBLISH_REQUESTS: usize = 200;
/// Part 4, 5.14.1.1 asks for twice the number of Publish requests.
pub const UNACKED_MESSAGES: usize = 2 * PUBLISH_REQUESTS;
pub const MIN_PUBLISHING_INTERVAL: Duration = Duration::from_millis(100);
pub const MAX_SAMPLING_INTERVAL: Duration = Duration::from_hours(24 * 365);
pub const SUBSCRIPTION_LIFETIME: Duration = HOUR;
/// Some clients drop the connection over a longer array.
pub const NOTIFICATIONS_PER_MESSAGE: usize = 1000;

pub const ITEMS: usize = 1_000_000;
pub const ITEMS_OF_SESSION: usize = 250_000;
pub const QUEUED_BYTES: usize = 256 * MIB;
pub const QUEUED_BYTES_OF_SESSION: usize = 64 * MIB;
/// A session gets this much even when others have used up [`QUEUED_BYTES`].
pub const RESERVED_BYTES_OF_SESSION: usize = MIB;
pub const VALUE_QUEUE: usize = 1000;
pub const EVENT_QUEUE: usize = 100_000;
pub const DEFAULT_EVENT_QUEUE: usize = 10_000;

/// The operations of a request, if there are some and not too many.
pub fn operations<T>(list: Option<Vec<T>>, limit: usize) -> Result<Vec<T>, StatusCode> {
    match list.unwrap_or_default() {
        list if list.is_empty() => Err(StatusCode::BadNothingToDo),
        list if list.len() > limit => Err(StatusCode::BadTooManyOperations),
        list => Ok(list),
    }
}

/// The allowed duration that is nearest to a client's milliseconds, which may be any float.
pub fn revise(milliseconds: f64, allowed: RangeInclusive<Duration>) -> Duration {
    Duration::from_millis(milliseconds.ceil() as u64).clamp(*allowed.start(), *allowed.end())
}
