//! The state of the primary host application.

use serde::Deserialize;

#[derive(Deserialize)]
struct State {
    online: bool,
    timestamp: u64,
}

#[derive(Default)]
pub struct PrimaryHost {
    pub is_online: bool,
    /// Of the last accepted STATE. A will from an earlier connection of the host has an older one.
    timestamp: u64,
}

impl PrimaryHost {
    pub fn handle_state(&mut self, payload: &[u8]) {
        let Ok(State { online, timestamp }) = serde_json::from_slice(payload) else { return };
        if timestamp >= self.timestamp {
            *self = Self { is_online: online, timestamp };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_or_unreadable_state_changes_nothing() {
        let mut host = PrimaryHost::default();
        for (state, is_online) in [
            ("true,\"timestamp\":5", true),
            ("false,\"timestamp\":4", true),
            ("false", true),
            ("false,\"timestamp\":5", false),
        ] {
            host.handle_state(format!("{{\"online\":{state}}}").as_bytes());
            assert_eq!(host.is_online, is_online, "{state}");
        }
    }
}
