//! The bytes that wait to be sent. QoS 1 publishes over the broker's Receive Maximum are held back.

use std::collections::VecDeque;

use bytes::{Buf, BytesMut};

#[derive(Default)]
pub struct Outgoing {
    pub bytes: BytesMut,
    /// How many bytes have been sent.
    sent: u64,
    /// How many more publishes may be unacknowledged.
    pub quota: u16,
    /// The stream offsets of the publishes over the quota. Later packets wait too, so the order is kept.
    blocked_at: VecDeque<u64>,
}

impl Outgoing {
    /// The last `length` bytes are a publish that the broker will acknowledge.
    pub fn charge(&mut self, length: usize) {
        match self.quota.checked_sub(1) {
            Some(quota) => self.quota = quota,
            None => self.blocked_at.push_back(self.sent + (self.bytes.len() - length) as u64),
        }
    }

    pub fn acked(&mut self) {
        if self.blocked_at.pop_front().is_none() {
            self.quota = self.quota.saturating_add(1);
        }
    }

    pub fn is_held_back(&self) -> bool {
        !self.blocked_at.is_empty()
    }

    pub fn sendable(&self) -> &[u8] {
        &self.bytes[..self.blocked_at.front().map_or(self.bytes.len(), |offset| (offset - self.sent) as usize)]
    }

    pub fn advance(&mut self, length: usize) {
        self.bytes.advance(length);
        self.sent += length as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_publish_over_the_quota_waits_for_an_acknowledgement_and_so_does_all_behind_it() {
        let mut outgoing = Outgoing { quota: 1, ..Outgoing::default() };
        for packet in ["A", "b", "C", "d", "E"] {
            outgoing.bytes.extend_from_slice(packet.as_bytes());
            if packet == packet.to_uppercase() {
                outgoing.charge(1);
            }
        }
        for sendable in ["Ab", "Cd", "E"] {
            assert_eq!(outgoing.sendable(), sendable.as_bytes());
            outgoing.advance(sendable.len());
            assert!(outgoing.sendable().is_empty());
            outgoing.acked();
        }
        assert_eq!(outgoing.quota, 1);
    }
}
