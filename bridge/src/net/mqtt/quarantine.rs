//! Finds the packet at which a broker hangs up every time, and leaves it out.
//!
//! A broker may answer a packet that is too large, or a topic that is too deep or forbidden, by closing the connection. After
//! several short connections in a row, each packet that is not known to pass becomes a trial: a ping follows it, and
//! nothing else is sent until the answer. A topic whose trial ends two connections in a row is banned for a while.

use std::collections::HashMap;
use std::time::Duration;

use tokio::time::Instant;
use tracing::warn;

const HANG_UPS_BEFORE_TRIALS: u32 = 3;
/// A connection that lasts this long is not part of a loop.
const STEADY: Duration = Duration::from_mins(2);
const BAN_TIME: Duration = Duration::from_hours(1);
const MAX_PASSED: usize = 200_000;
/// The lowest limits of known brokers. A banned topic beyond one of them stands for all topics like it.
const USUAL_LEVELS: usize = 8;
const USUAL_LENGTH: usize = 256;
/// So many banned packets, each larger than this size and than all that have passed, show a limit on size.
const LARGE_BANS: usize = 3;
const SMALL: usize = 256;

/// A PUBLISH or a SUBSCRIBE.
#[derive(Debug, Clone)]
pub struct Trial {
    /// Or the filter.
    pub topic: String,
    /// Of the topic and the payload. 0 for a SUBSCRIBE, which keeps it apart from a publish on the same topic.
    pub bytes: usize,
}

#[derive(Default)]
pub struct Quarantine {
    hang_ups: u32,
    /// The most bytes that have passed, by topic and by whether they were published.
    passed: HashMap<(String, bool), usize>,
    /// The trial that is under way.
    pub current: Option<Trial>,
    /// The trial that ended the last connection.
    suspect: Option<Trial>,
    bans: Bans,
}

#[derive(Default)]
struct Bans {
    /// The fewest bytes that are banned, with the keys of `passed`.
    topics: HashMap<(String, bool), usize>,
    levels: Option<usize>,
    length: Option<usize>,
    bytes: Option<usize>,
    until: Option<Instant>,
}

fn key(topic: &str, bytes: usize) -> (String, bool) {
    (topic.to_owned(), bytes > 0)
}

fn levels(topic: &str) -> usize {
    topic.split('/').count()
}

impl Quarantine {
    pub fn is_active(&self) -> bool {
        self.has_trials() || self.bans.until.is_some()
    }

    pub fn has_trials(&self) -> bool {
        self.hang_ups >= HANG_UPS_BEFORE_TRIALS
    }

    pub fn needs_trial(&self, topic: &str, bytes: usize) -> bool {
        self.has_trials()
            && self.passed.len() < MAX_PASSED
            && self.passed.get(&key(topic, bytes)).is_none_or(|&passed| bytes > passed)
    }

    pub fn is_banned(&self, topic: &str, bytes: usize) -> bool {
        let bans = &self.bans;
        let by_topic = bans.topics.get(&key(topic, bytes)).copied();
        [(by_topic, bytes), (bans.bytes, bytes), (bans.levels, levels(topic)), (bans.length, topic.len())]
            .into_iter()
            .any(|(banned, actual)| banned.is_some_and(|banned| actual >= banned))
    }

    pub fn expire(&mut self, now: Instant) {
        if self.bans.until.is_some_and(|until| until <= now) {
            self.bans = Bans::default();
        }
    }

    /// The current trial has passed.
    pub fn pass(&mut self) {
        if let Some(Trial { topic, bytes }) = self.current.take() {
            let passed = self.passed.entry(key(&topic, bytes)).or_default();
            *passed = bytes.max(*passed);
        }
    }

    /// A connection has ended, or was not made, for a cause that no packet explains. The bans stay.
    pub fn reset(&mut self) {
        *self = Self { bans: std::mem::take(&mut self.bans), ..Self::default() };
    }

    /// The broker has closed a connection. Gives whether that ended a trial, so that the search goes on.
    pub fn hung_up(&mut self, title: &str, uptime: Duration, now: Instant) -> bool {
        let Some(trial) = self.current.take() else {
            let hang_ups = if uptime < STEADY { self.hang_ups.saturating_add(1) } else { 0 };
            self.reset();
            self.hang_ups = hang_ups;
            return false;
        };
        if self.suspect.take().is_some_and(|suspect| suspect.topic == trial.topic) {
            let what = self.ban(trial, now);
            warn!(
                "{title}: the broker hangs up at {what}. That is left out for an hour: check the broker's ACL and limits"
            );
        } else {
            self.suspect = Some(trial);
        }
        true
    }

    /// Gives what is banned, for the log.
    fn ban(&mut self, Trial { topic, bytes }: Trial, now: Instant) -> String {
        let bans = &mut self.bans;
        bans.until = Some(now + BAN_TIME);
        bans.topics.insert(key(&topic, bytes), bytes);
        if bytes == 0 {
            return format!("a subscription to {topic:?}");
        }
        let passed_topics = || self.passed.keys().map(|(topic, _)| topic);
        if levels(&topic) > passed_topics().map(|topic| levels(topic)).fold(USUAL_LEVELS, usize::max) {
            bans.levels = Some(levels(&topic));
            return format!("topics of {} levels or more, such as {topic:?}", levels(&topic));
        }
        if topic.len() > passed_topics().map(String::len).fold(USUAL_LENGTH, usize::max) {
            bans.length = Some(topic.len());
            return format!("topics of {} bytes or more, such as {topic:?}", topic.len());
        }
        let largest = self.passed.values().copied().fold(SMALL, usize::max);
        let large = || bans.topics.values().copied().filter(|&bytes| bytes > largest);
        if bytes > largest && large().count() >= LARGE_BANS {
            let smallest = large().fold(bytes, usize::min);
            bans.bytes = Some(smallest);
            return format!("messages of {smallest} bytes or more, such as on {topic:?}");
        }
        format!("a message of {bytes} bytes on {topic:?}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn fail(quarantine: &mut Quarantine, topic: &str, bytes: usize) {
        quarantine.current = Some(Trial { topic: topic.into(), bytes });
        assert!(quarantine.hung_up("", Duration::ZERO, Instant::now()));
    }

    #[test]
    fn only_short_connections_in_a_row_start_trials() {
        let mut quarantine = Quarantine::default();
        for (seconds, has_trials) in [(1, false), (1, false), (600, false), (1, false), (1, false), (1, true)] {
            quarantine.hung_up("", Duration::from_secs(seconds), Instant::now());
            assert_eq!(quarantine.needs_trial("a", 1), has_trials);
        }
    }

    #[test]
    fn a_ban_takes_two_failures_in_a_row_spares_smaller_messages_and_ends() {
        let mut quarantine = Quarantine::default();
        for topic in ["a", "b", "a"] {
            fail(&mut quarantine, topic, 500);
        }
        assert!(!quarantine.is_banned("a", 500));
        fail(&mut quarantine, "a", 500);
        let bans = [("a", 500), ("a", 499), ("b", 500)].map(|(topic, bytes)| quarantine.is_banned(topic, bytes));
        assert_eq!(bans, [true, false, false]);
        quarantine.expire(Instant::now() + BAN_TIME);
        assert!(!quarantine.is_banned("a", 500));
    }

    #[test]
    fn one_deep_topic_and_three_large_messages_stand_for_all_like_them() {
        let mut quarantine = Quarantine::default();
        for (topic, bytes) in [("1/2/3/4/5/6/7/8/9", 20), ("a", 700), ("b", 600), ("c", 800)] {
            assert!(!quarantine.is_banned("d", 900));
            (0..2).for_each(|_| fail(&mut quarantine, topic, bytes));
        }
        assert!(quarantine.is_banned("a/b/c/d/e/f/g/h/i", 20) && quarantine.is_banned("d", 600));
        assert!(!quarantine.is_banned("a/b/c/d/e/f/g/h", 599));
    }
}
