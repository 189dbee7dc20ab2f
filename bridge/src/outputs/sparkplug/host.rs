//! What the primary host says of itself.

use serde::Deserialize;

#[derive(Deserialize)]
struct State {
    online: bool,
    timestamp: u64,
}

#[derive(Default)]
pub struct Host {
    pub is_online: bool,
    /// Of the last state that was believed. A will from an earlier connection of the host has an older one.
    timestamp: u64,
}

impl Host {
    pub fn hear(&mut self, payload: &[u8]) {
        if let Ok(State { online, timestamp }) = serde_json::from_slice(payload)
            && timestamp >= self.timestamp
        {
            (self.is_online, self.timestamp) = (online, timestamp);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_or_unreadable_state_changes_nothing() {
        let mut host = Host::default();
        for (state, is_online) in [
            ("true,\"timestamp\":5", true),
            ("false,\"timestamp\":4", true),
            ("false", true),
            ("false,\"timestamp\":5", false),
        ] {
            host.hear(format!("{{\"online\":{state}}}").as_bytes());
            assert_eq!(host.is_online, is_online, "{state}");
        }
    }
}
