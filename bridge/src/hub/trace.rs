//! A device's latest requests and replies, recorded only while somebody wants them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use parking_lot::Mutex;

use crate::model::Clock;

const DURATION: Duration = Duration::from_mins(10);
const MAX_EXCHANGES: usize = 500;
const MAX_BYTES: usize = 2 << 20;
const MAX_REPLY_BYTES: usize = 256 << 10;

tokio::task_local! {
    /// The trace of the device that this task serves, so that the transport code needs no device.
    static CURRENT: Arc<Trace>;
}

#[derive(Debug, Clone)]
pub struct Exchange {
    number: u64,
    pub time: Timestamp,
    pub title: String,
    pub request: Vec<u8>,
    pub reply: Vec<u8>,
    pub is_cut: bool,
}

#[derive(Default)]
pub struct Trace(Mutex<State>);

#[derive(Default)]
struct State {
    clock: Clock,
    until: Option<Instant>,
    exchanges: VecDeque<Exchange>,
    bytes: usize,
    count: u64,
}

impl State {
    fn is_recording(&self) -> bool {
        self.until.is_some_and(|until| Instant::now() < until)
    }

    fn begin(&mut self, title: String, request: &[u8]) -> u64 {
        let (number, request) = (self.count, request[..request.len().min(MAX_REPLY_BYTES)].to_vec());
        (self.count, self.bytes) = (number + 1, self.bytes + request.len());
        let exchange =
            Exchange { number, time: self.clock.now().wall, title, request, reply: Vec::new(), is_cut: false };
        self.exchanges.push_back(exchange);
        self.trim();
        number
    }

    fn trim(&mut self) {
        while (self.exchanges.len() > MAX_EXCHANGES || self.bytes > MAX_BYTES)
            && let Some(oldest) = self.exchanges.pop_front()
        {
            self.bytes -= oldest.request.len() + oldest.reply.len();
        }
    }
}

impl Trace {
    pub(super) fn new(clock: Clock) -> Self {
        Self(Mutex::new(State { clock, ..State::default() }))
    }

    /// What `work` sends and receives goes to this trace.
    pub fn over<F: Future>(self: Arc<Self>, work: F) -> impl Future<Output = F::Output> {
        CURRENT.scope(self, work)
    }

    /// Passes the trace of this task to a task that it spawns.
    pub fn inherited<F: Future>(work: F) -> impl Future<Output = F::Output> {
        CURRENT.try_get().unwrap_or_default().over(work)
    }

    pub fn start(&self) {
        self.0.lock().until = Some(Instant::now() + DURATION);
    }

    pub fn clear(&self) {
        let mut state = self.0.lock();
        *state = State { clock: state.clock.clone(), count: state.count, ..State::default() };
    }

    /// Whether it is recording, and what it has, with the secrets masked.
    pub fn read(&self, secrets: &[&str]) -> (bool, VecDeque<Exchange>) {
        let state = self.0.lock();
        let (is_recording, mut exchanges) = (state.is_recording(), state.exchanges.clone());
        drop(state);
        exchanges
            .iter_mut()
            .flat_map(|exchange| [&mut exchange.request, &mut exchange.reply])
            .for_each(|bytes| mask(bytes, secrets));
        (is_recording, exchanges)
    }
}

/// One exchange of the present task's device.
pub struct Tap {
    trace: Option<Arc<Trace>>,
    number: Option<u64>,
}

impl Tap {
    pub fn sent(title: impl FnOnce() -> String, request: &[u8]) -> Self {
        let trace = CURRENT.try_get().ok();
        let recording = trace.as_ref().map(|trace| trace.0.lock()).filter(|state| state.is_recording());
        let number = recording.map(|mut state| state.begin(title(), request));
        Self { trace, number }
    }

    pub fn received(&mut self, piece: &[u8]) {
        let Some(mut state) = self.trace.as_ref().map(|trace| trace.0.lock()).filter(|state| state.is_recording())
        else {
            return;
        };
        let index_of = |state: &State, number: u64| number.checked_sub(state.exchanges.front()?.number);
        // An event stream may be older than the recording, and can be joined at the start of any event.
        if self.number.and_then(|number| index_of(&state, number)).is_none()
            && (piece.starts_with(b"data:") || piece.starts_with(b"event:"))
        {
            self.number = Some(state.begin("event stream".into(), b""));
        }
        let index = self.number.and_then(|number| index_of(&state, number));
        let Some(exchange) = index.and_then(|index| state.exchanges.get_mut(index as usize)) else { return };
        exchange.is_cut |= exchange.reply.len() + piece.len() > MAX_REPLY_BYTES;
        if !exchange.is_cut {
            exchange.reply.extend_from_slice(piece);
            state.bytes += piece.len();
            state.trim();
        }
    }
}

/// Turns each secret's value into a zero of the same kind, so that the message can still be decoded.
fn mask(bytes: &mut Vec<u8>, secrets: &[&str]) {
    let (mut masked, mut rest) = (Vec::with_capacity(bytes.len()), &bytes[..]);
    while let Some(colon) = rest.iter().position(|&byte| byte == b':') {
        let (before, after) = rest.split_at(colon + 1);
        let name = before[..colon]
            .trim_ascii_end()
            .strip_suffix(b"\"")
            .and_then(|name| name.rsplit(|&byte| byte == b'"').next());
        let name = String::from_utf8_lossy(name.unwrap_or_default()).to_lowercase();
        let (length, zero): (_, &[u8]) = match after.trim_ascii_start() {
            _ if !secrets.iter().any(|secret| name.contains(secret)) => (0, b""),
            [b'"', text @ ..] => (1 + string_length(text), b"\"0\""),
            value @ [b'-' | b'0'..=b'9', ..] => {
                (value.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count(), b"0")
            }
            _ => (0, b""),
        };
        masked.extend([before, zero].concat());
        rest = if length == 0 { after } else { after.trim_ascii_start().get(length..).unwrap_or_default() };
    }
    masked.extend(rest);
    *bytes = masked;
}

/// With the closing quote.
fn string_length(text: &[u8]) -> usize {
    let mut is_escaped = false;
    let is_end = |&byte: &u8| {
        let is_plain = !is_escaped;
        is_escaped = is_plain && byte == b'\\';
        is_plain && byte == b'"'
    };
    text.iter().position(is_end).map_or(text.len(), |end| end + 1)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn secrets_are_masked_wherever_the_reply_was_cut_and_nothing_is_kept_unasked() {
        let trace = Arc::new(Trace::default());
        let exchange = || async {
            let mut tap = Tap::sent(String::new, br#"{"hash" : "a\"b:c","ti":"0.2.6"}"#);
            br#"{"BadgeIN":{"BadgeLSB":12345},"Time":"08:15","Password":"ab"#.chunks(3).for_each(|piece| tap.received(piece));
        };
        trace.clone().over(exchange()).await;
        trace.start();
        trace.clone().over(exchange()).await;
        let [Exchange { request, reply, .. }] = &Vec::from(trace.read(&["hash", "pass", "badge"]).1)[..] else {
            panic!("one exchange")
        };
        assert_eq!(request, br#"{"hash" :"0","ti":"0.2.6"}"#);
        assert_eq!(reply, br#"{"BadgeIN":{"BadgeLSB":0},"Time":"08:15","Password":"0""#);
    }
}
