//! A device that is not asked, but sends reports by itself.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::Device;

/// How long a report waits for the driver that a reload is making.
const RELOAD_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum UploadError {
    /// It is a sound report of something else, which this names. Another device may take it.
    NotMine(String),
    /// With the line and the cause.
    Malformed(String),
}

#[async_trait]
pub trait UploadHandler: Send + Sync {
    /// What follows `/WebUser/` in the path of its uploads.
    fn file_name(&self) -> &'static str;

    /// Takes the whole body of an upload, or changes nothing. Gives the number of values, once they are safely kept.
    async fn take(&self, body: &[u8]) -> Result<usize, UploadError>;
}

impl Device {
    /// A driver that takes uploads says so when it is made.
    pub fn offer_upload_handler(&self, upload_handler: &Arc<impl UploadHandler + 'static>) {
        self.upload_handler.send_replace(Some(Arc::downgrade(upload_handler) as _));
    }

    /// `None` if it takes no uploads.
    pub async fn upload_handler(&self) -> Result<Option<Arc<dyn UploadHandler>>, String> {
        let mut offers = self.upload_handler.subscribe();
        loop {
            let Some(offer) = offers.borrow_and_update().clone() else { return Ok(None) };
            if let Some(upload_handler) = offer.upgrade() {
                return Ok(Some(upload_handler));
            }
            if tokio::time::timeout(RELOAD_WAIT, offers.changed()).await.is_err() {
                return Err(format!("device {} is being reloaded: send the report again", self.name()));
            }
        }
    }
}
