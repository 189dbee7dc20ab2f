//! Bounds the log lines about commands that were not sent. One that was sent is always logged.

use std::sync::Arc;
use std::time::Duration;

use crate::hub::Device;
use crate::model::CommandErrorKind::Busy;
use crate::model::Origin;

/// How many refusals of one device get a line each in one period. The rest share one line at its end.
const LINES: u64 = 100;
const PERIOD: Duration = Duration::from_secs(60);

impl Device {
    /// Refuses a command whose result the output has no room for. Its sender cannot be told, so the log always is.
    pub fn refuse_unanswered(self: &Arc<Self>, target: &str, origin: &Origin) {
        let mut stats = self.stats();
        stats.unanswered_commands += 1;
        stats.recent_unanswered += 1;
        let is_first = stats.recent_unanswered == 1;
        drop(stats);
        if is_first {
            let hint = "send fewer at once, and check the link to the broker";
            tracing::warn!(parent: None, device = %self.name(), %origin, "too many results wait, so commands are not run and get no result: {hint}");
        }
        self.refuse(target, origin, Busy.because("there is no room for its result"));
    }

    /// Counts a refusal, and gives whether it may have a line of its own.
    pub(super) fn may_log_refusal(self: &Arc<Self>) -> bool {
        let Ok(runtime) = tokio::runtime::Handle::try_current() else { return true };
        let mut stats = self.stats();
        stats.recent_refusals += 1;
        let count = stats.recent_refusals;
        drop(stats);
        if count == 1 {
            runtime.spawn(self.clone().end_period());
        } else if count == LINES + 1 {
            tracing::warn!(parent: None, device = %self.name(), "many commands are refused: the log sums the next ones up");
        }
        count <= LINES
    }

    async fn end_period(self: Arc<Self>) {
        let device = Arc::downgrade(&self);
        drop(self);
        tokio::time::sleep(PERIOD).await;
        let Some(device) = device.upgrade() else { return };
        let count = std::mem::take(&mut device.stats().recent_refusals).saturating_sub(LINES);
        if count > 0 {
            tracing::warn!(parent: None, device = %device.name(), "{count} more commands were refused in the last minute");
        }
        let count = std::mem::take(&mut device.stats().recent_unanswered);
        if count > 0 {
            tracing::warn!(parent: None, device = %device.name(), "{count} refused commands got no result in the last minute");
        }
    }
}
