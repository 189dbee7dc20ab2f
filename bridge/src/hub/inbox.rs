//! A device that is not asked, but sends reports by itself.

use async_trait::async_trait;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Rejection {
    /// It is a sound report of something else, which this names. Another device may take it.
    NotMine(String),
    /// With the line and the cause.
    Malformed(String),
}

#[async_trait]
pub trait Inbox: Send + Sync {
    /// What follows `/WebUser/` in the path of its uploads.
    fn file_name(&self) -> &'static str;

    /// Takes the whole body of an upload, or changes nothing. Gives the number of values, once they are safely kept.
    async fn take(&self, body: &[u8]) -> Result<usize, Rejection>;
}
