//! What the relay and the services share about each connection: its logins, and the age of its requests.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::request_age::RequestAge;
use crate::access::Grant;
use crate::model::{Moment, Validity};

/// By the id of the secure channel.
#[derive(Default)]
pub struct Channels(Mutex<HashMap<u32, Channel>>);

struct Channel {
    /// `None` is a login that was revoked before its session began.
    logins: mpsc::UnboundedSender<Option<Grant>>,
    requests: Arc<RequestAge>,
}

impl Channels {
    pub fn note_login(&self, channel: u32, grant: Option<Grant>) {
        if let Some(channel) = self.0.lock().get(&channel) {
            let _ = channel.logins.send(grant);
        }
    }

    /// Of a command that has come on the channel. If the channel is not known, its client has hung up.
    pub fn validity(&self, channel: u32, now: Moment) -> Validity {
        self.0.lock().get(&channel).map(|channel| channel.requests.validity(now)).unwrap_or_else(|| {
            let validity = Validity::since(now);
            validity.hung_up.cancel();
            validity
        })
    }

    /// The future ends when a login made on the channel is revoked. The library has no way to close a session.
    pub fn add(&self, channel: u32, requests: Arc<RequestAge>) -> impl Future<Output = ()> + use<> {
        let ((logins, mut noted), mut channels) = (mpsc::unbounded_channel(), self.0.lock());
        channels.retain(|_, channel| !channel.logins.is_closed());
        channels.insert(channel, Channel { logins, requests });
        async move {
            let (mut known, mut revocations) = (HashSet::new(), FuturesUnordered::new());
            loop {
                let login = tokio::select! {
                    login = noted.recv() => login,
                    Some(()) = revocations.next() => return,
                };
                let Some(Some(grant)) = login else { return };
                if known.insert((grant.identity().user, grant.issue())) {
                    revocations.push(grant.revoked());
                }
            }
        }
    }
}
