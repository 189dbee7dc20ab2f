//! Reports that a device uploads, instead of being polled.

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;

use super::{Device, StoreError};

/// How long a report waits for the new driver during a reload.
const RELOAD_WAIT: Duration = Duration::from_secs(5);

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum UploadError {
    /// A valid report of another object, with its name. Another device may take it.
    NotMine(String),
    /// With the line and the cause.
    Malformed(String),
    /// The same report can be sent again later.
    NotStored(StoreError),
}

#[async_trait]
pub trait UploadHandler: Send + Sync {
    /// The file name under which its reports are uploaded.
    fn file_name(&self) -> &'static str;

    /// Takes the whole body of an upload, or changes nothing. Gives the number of values, once they are stored.
    async fn take(&self, body: &[u8]) -> Result<usize, UploadError>;
}

impl Device {
    /// A driver that takes uploads calls this when it is created.
    pub fn offer_upload_handler(&self, upload_handler: &Arc<impl UploadHandler + 'static>) {
        self.upload_handler.send_replace(Some(Arc::downgrade(upload_handler) as _));
    }

    pub fn takes_uploads(&self) -> bool {
        self.upload_handler.borrow().is_some()
    }

    /// Counts a report that the device's handler has taken.
    pub fn count_upload(&self, bytes: usize) {
        self.traffic().add_received(bytes);
        self.stats().last_read = Some(self.clock().now().wall);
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
