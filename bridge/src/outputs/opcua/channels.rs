//! Ends a connection when a login that was made on it is revoked. The library has no way to close a session.

use std::collections::{HashMap, HashSet};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use parking_lot::Mutex;
use tokio::sync::mpsc;

use crate::access::Grant;

/// By the id of the secure channel. `None` is a login that was revoked before its session began.
#[derive(Default)]
pub struct Channels(Mutex<HashMap<u32, mpsc::UnboundedSender<Option<Grant>>>>);

impl Channels {
    pub fn note_login(&self, channel: u32, pass: Option<Grant>) {
        if let Some(logins) = self.0.lock().get(&channel) {
            let _ = logins.send(pass);
        }
    }

    /// Counts the logins from this call on.
    pub fn until_revoked(&self, channel: u32) -> impl Future<Output = ()> + use<> {
        let ((logins, mut noted), mut channels) = (mpsc::unbounded_channel(), self.0.lock());
        channels.retain(|_, logins| !logins.is_closed());
        channels.insert(channel, logins);
        async move {
            let (mut known, mut revocations) = (HashSet::new(), FuturesUnordered::new());
            loop {
                let login = tokio::select! {
                    login = noted.recv() => login,
                    Some(()) = revocations.next() => return,
                };
                let Some(Some(pass)) = login else { return };
                if known.insert((pass.identity().user, pass.issue())) {
                    revocations.push(pass.revoked());
                }
            }
        }
    }
}
