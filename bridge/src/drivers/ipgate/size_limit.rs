//! The size of requests. It falls when one fails, and is raised again on trial.

use std::ops::RangeInclusive;

/// Successes before the first trial. Each failed trial doubles the wait.
const FIRST_WAIT: u32 = 8;
const MAX_WAIT: u32 = 4096;

/// Always a power of two, as the gate's `/length` usually is.
#[derive(Debug)]
pub struct SizeLimit {
    /// Size does not explain the failure of a request within the start of this range.
    range: RangeInclusive<usize>,
    limit: usize,
    successes: u32,
    wait: u32,
    is_on_trial: bool,
}

impl SizeLimit {
    pub fn new(range: RangeInclusive<usize>) -> Self {
        Self { limit: *range.end(), range, successes: 0, wait: FIRST_WAIT, is_on_trial: false }
    }

    pub fn get(&self) -> usize {
        self.limit
    }

    pub fn is_on_trial(&self) -> bool {
        self.is_on_trial
    }

    pub fn may_explain(&self, size: usize) -> bool {
        size.min(self.limit) > *self.range.start()
    }

    /// A request of this size has failed.
    pub fn shrink(&mut self, size: usize) {
        self.limit = size.min(self.limit).next_power_of_two() / 2;
        self.successes = 0;
        if std::mem::take(&mut self.is_on_trial) {
            self.wait = (self.wait * 2).min(MAX_WAIT);
        }
    }

    pub fn record_success(&mut self) {
        self.successes = self.successes.saturating_add(1);
        if self.is_on_trial {
            self.wait = FIRST_WAIT;
        }
        self.is_on_trial = self.limit < *self.range.end() && self.successes >= self.wait;
        if self.is_on_trial {
            self.limit *= 2;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn trials_get_rarer_while_they_fail_and_the_limit_returns_once_they_pass() {
        let mut limit = SizeLimit::new(256..=8192);
        let mut failures = 0;
        for _ in 0..1000 {
            while limit.get() > 1460 {
                limit.shrink(limit.get() - 5);
                failures += 1;
            }
            limit.record_success();
        }
        assert_eq!((limit.get(), failures), (1024, 3 + 6));
        (0..1000).for_each(|_| limit.record_success());
        assert_eq!(limit.get(), 8192);
    }
}
