//! The Ethernet module's files, and its access to the device's internal bus. The bytes pass through unparsed.

use std::any::Any;
use std::time::Duration;

use fieldbridge_codec::Decode;
use fieldbridge_codec::alcobarrier::{BASE64_PATH, BINARY_PATH, Decoder, Item, Request, Verdict};
use hyper::{Method, StatusCode};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

use super::Settings;
use super::link::{self, Link};
use crate::drivers::fault::RequestError;
use crate::drivers::http::{self, Reply};
use crate::drivers::{DeviceConfig, Fault, within};

const BINARY: &str = "application/octet-stream";
/// File names with a special meaning, as the module spells them.
const SPECIAL_NAMES: [&str; 4] = ["protected.acf", "serverNames.csv", "users.csv", "nedap.csv"];

/// It has an extension, so it cannot name a resource that takes commands.
#[derive(Debug, Clone)]
pub struct FileName(String);

impl FileName {
    pub fn parse(text: &str) -> Result<Self, String> {
        let name = text.trim().trim_start_matches('/');
        let is_plain = name.len() <= 255 && !name.contains(|c: char| matches!(c, '/' | '\\') || c.is_control());
        let parts =
            name.rsplit_once('.').filter(|(stem, extension)| is_plain && !stem.is_empty() && !extension.is_empty());
        let (stem, extension) = parts.ok_or("give a short name with an extension and no folder, such as door.acf")?;
        let special = SPECIAL_NAMES.into_iter().find(|special| special.eq_ignore_ascii_case(name));
        Ok(Self(special.map_or_else(|| format!("{stem}.{}", extension.to_ascii_lowercase()), str::to_owned)))
    }

    fn path(&self) -> String {
        const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.');
        format!("/{}", utf8_percent_encode(&self.0, RESERVED))
    }
}

pub struct Module {
    link: Link,
    timeout: Duration,
}

impl Module {
    /// The size limit of a transfer: far more than the module's memory.
    pub const MAX_BYTES: usize = 4 << 20;

    /// `None` for a device of another kind.
    pub fn of(config: &DeviceConfig) -> Option<Self> {
        let (settings, timeout) = ((&*config.setup as &dyn Any).downcast_ref::<Settings>()?, config.timing.timeout);
        Some(Self { link: Link::new(&settings.0, timeout, Default::default()), timeout })
    }

    pub async fn get(&self, name: &FileName) -> Result<Vec<u8>, Fault> {
        let request = http::Request::get(name.path());
        let exchange = async {
            let (reply, _turn) = self.link.fetch(&request).await?;
            Ok(body(reply).await?)
        };
        within(self.timeout, exchange).await
    }

    pub async fn put(&self, name: &FileName, contents: Vec<u8>) -> Result<(), Fault> {
        confirmed(&self.change(&http::Request::post(name.path(), BINARY, contents)).await?)
    }

    pub async fn delete(&self, name: &FileName) -> Result<(), Fault> {
        confirmed(&self.change(&http::Request { method: Method::DELETE, ..http::Request::get(name.path()) }).await?)
    }

    /// The reply to a frame for the internal bus.
    pub async fn raw(&self, frame: Vec<u8>, is_base64: bool) -> Result<Vec<u8>, Fault> {
        let (path, content_type) = if is_base64 { (BASE64_PATH, "text/plain") } else { (BINARY_PATH, BINARY) };
        self.change(&http::Request::post(path, content_type, frame)).await
    }

    /// Sends the request once.
    async fn change(&self, request: &http::Request) -> Result<Vec<u8>, Fault> {
        let unsent = |fault| Fault::new(format_args!("{fault}. Nothing was sent"));
        // A read goes first, to find any redirect or certificate error. This user may be refused it, which is fine.
        if let Err(RequestError::Broken(fault)) = self.link.ask(&Request::info(), |_| ()).await {
            return Err(unsent(fault));
        }
        let (connection, _turn) = self.link.connect().await.map_err(unsent)?;
        let exchange = async { Ok(body(connection.send(request).await?).await) };
        within(self.timeout, exchange).await.map_err(RequestError::from).flatten().map_err(|failure| match failure {
            RequestError::Refused(fault) => fault,
            RequestError::Broken(fault) => {
                Fault::new(format_args!("{fault}. The request was sent and may have happened"))
            }
        })
    }
}

async fn body(reply: Reply) -> Result<Vec<u8>, RequestError> {
    let absent = match reply.status {
        StatusCode::NOT_FOUND => Some("the module has no such file (HTTP 404)"),
        StatusCode::NOT_IMPLEMENTED => Some("the module cannot do that with this file (HTTP 501)"),
        _ => None,
    };
    if let Some(cause) = absent {
        return Err(RequestError::Refused(Fault::new(format_args!("{cause}: --help lists the names that it knows"))));
    }
    let (mut reply, mut bytes) = (link::accepted(reply).await?, Vec::new());
    while let Some(piece) = reply.piece().await? {
        if bytes.len() + piece.len() > Module::MAX_BYTES {
            return Err(Fault::new("the reply is larger than any module's memory: check `address`").into());
        }
        bytes.extend(piece);
    }
    Ok(bytes)
}

/// The confirmation has no documented form, so with status 200 only an explicit refusal is a failure.
fn confirmed(body: &[u8]) -> Result<(), Fault> {
    let mut refusal = None;
    let _ = Decoder::new().feed(body, |item| match item {
        Item::Error { message, .. } => refusal = Some(link::refused(message)),
        Item::Verdict { verdict, text, .. } if verdict != Verdict::Ok => refusal = Some(link::refused(text)),
        _ => {}
    });
    refusal.map_or(Ok(()), |refusal| Err(refusal.into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn status_200_with_a_refusal_is_no_confirmation() {
        assert!([&b""[..], b"OK", br#"{"Result":"Ok"}"#].into_iter().all(|body| confirmed(body).is_ok()));
        assert!(
            [&br#"{"Error":"Full"}"#[..], br#"{"Result":"Fail"}"#].into_iter().all(|body| confirmed(body).is_err())
        );
    }
}
