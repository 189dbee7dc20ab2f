//! The bytes that wait to be sent. The broker's Receive Maximum, the rate limit and a trial may each hold them back.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::{Buf, BytesMut};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::codec::PINGREQ;
use super::quarantine::{Quarantine, Trial};
use super::rate_limit::{Pacer, RateLimit, Share};

#[derive(Default)]
pub struct Outgoing {
    pub bytes: BytesMut,
    pacer: Option<Pacer>,
    /// Only while it has trials or bans.
    quarantine: Option<Arc<Mutex<Quarantine>>>,
    /// Each with the stream offset after its ping. The first is under way.
    trials: VecDeque<(u64, Option<Trial>)>,
    /// For each unanswered ping: whether it ends a trial.
    pings: VecDeque<bool>,
    /// How many bytes have been sent.
    sent: u64,
    /// How many more publishes may be unacknowledged.
    pub quota: u16,
    /// The stream offsets of the publishes over the quota. Later packets wait too, so the order is kept.
    blocked_at: VecDeque<u64>,
}

impl Outgoing {
    pub fn new(max_rate: Option<RateLimit>) -> Self {
        Self { pacer: max_rate.map(Pacer::new), ..Self::default() }
    }

    pub fn set_quarantine(&mut self, quarantine: Arc<Mutex<Quarantine>>) {
        let has_trials = quarantine.lock().has_trials();
        self.quarantine = Some(quarantine);
        // An empty trial, so that no packet is blamed if the broker hangs up whatever we send.
        if has_trials {
            self.push_trial(None);
        }
    }

    pub fn is_banned(&self, topic: &[&str], bytes: usize) -> bool {
        self.quarantine.as_ref().is_some_and(|it| it.lock().is_banned(&topic.concat(), bytes))
    }

    /// Makes a trial of the last packet, if it needs one.
    pub fn isolate(&mut self, topic: &[&str], bytes: usize) {
        if self.quarantine.as_ref().is_some_and(|it| it.lock().needs_trial(&topic.concat(), bytes)) {
            self.push_trial(Some(Trial { topic: topic.concat(), bytes }));
        }
    }

    fn push_trial(&mut self, trial: Option<Trial>) {
        self.bytes.extend_from_slice(PINGREQ);
        self.pings.push_back(true);
        self.trials.push_back((self.end(), trial));
        self.report_trial();
    }

    fn report_trial(&self) {
        if let Some(quarantine) = &self.quarantine {
            quarantine.lock().current = self.trials.front().and_then(|(_, trial)| trial.clone());
        }
    }

    pub fn ping(&mut self) {
        self.bytes.extend_from_slice(PINGREQ);
        self.pings.push_back(false);
    }

    /// Takes a PINGRESP, and gives whether it ends a trial.
    pub fn end_trial(&mut self) -> bool {
        let is_trial = self.pings.pop_front() == Some(true);
        if is_trial {
            self.trials.pop_front();
            self.quarantine.iter().for_each(|it| it.lock().pass());
            self.report_trial();
        }
        is_trial
    }

    /// The last `length` bytes are a publish.
    pub fn pace(&mut self, length: usize) {
        let offset = self.end() - length as u64;
        self.pacer.iter_mut().for_each(|pacer| pacer.push(offset));
    }

    /// Releases what the rate limit allows. Gives the time of the next release, if only that limit holds the bytes back.
    pub fn release(&mut self, now: Instant) -> Option<Instant> {
        self.quarantine.iter().for_each(|it| it.lock().expire(now));
        let end = self.blocked_from().unwrap_or(u64::MAX);
        self.pacer.as_mut()?.release(end, now)
    }

    pub fn end_round(&mut self) -> bool {
        self.pacer.as_mut().is_some_and(Pacer::end_round)
    }

    pub fn has_share(&self, share: Share) -> bool {
        self.pacer.as_ref().is_none_or(|pacer| pacer.has_room(share))
    }

    pub fn has_room(&self, share: Share) -> bool {
        self.blocked_from().is_none() && self.has_share(share)
    }

    fn end(&self) -> u64 {
        self.sent + self.bytes.len() as u64
    }

    /// The offset from which the bytes wait for an answer of the broker.
    fn blocked_from(&self) -> Option<u64> {
        self.blocked_at.front().copied().into_iter().chain(self.trials.front().map(|&(end, _)| end)).min()
    }

    fn held_from(&self) -> Option<u64> {
        self.blocked_from().into_iter().chain(self.pacer.as_ref().and_then(Pacer::held_at)).min()
    }

    /// The last `length` bytes are a publish that the broker will acknowledge.
    pub fn charge(&mut self, length: usize) {
        match self.quota.checked_sub(1) {
            Some(quota) => self.quota = quota,
            None => self.blocked_at.push_back(self.end() - length as u64),
        }
    }

    pub fn acked(&mut self) {
        if self.blocked_at.pop_front().is_none() {
            self.quota = self.quota.saturating_add(1);
        }
    }

    pub fn is_held_back(&self) -> bool {
        self.held_from().is_some()
    }

    pub fn sendable(&self) -> &[u8] {
        &self.bytes[..self.held_from().map_or(self.bytes.len(), |offset| (offset - self.sent) as usize)]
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
