//! Spells the header `SOAPAction` as SOAP does. hyper can only write `Soapaction`, which some servers do not find.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll};

use async_trait::async_trait;
use tokio::io::{AsyncWrite, WriteHalf};

use crate::drivers::Fault;
use crate::drivers::http::Dial;
use crate::net::Stream;

pub const NAME: &str = "SOAPAction";

/// Gives connections that correct the spelling.
pub struct SoapDial<D>(pub D);

#[async_trait]
impl<D: Dial> Dial for SoapDial<D> {
    async fn dial(&self) -> Result<Box<dyn Stream>, Fault> {
        let (reader, writer) = tokio::io::split(self.0.dial().await?);
        Ok(Box::new(tokio::io::join(reader, Writer(writer))))
    }

    fn failure_hint(&self) -> &'static str {
        self.0.failure_hint()
    }
}

/// The HTTP client writes the head of a request in one piece.
struct Writer(WriteHalf<Box<dyn Stream>>);

fn respelled(request: &[u8]) -> Option<Vec<u8>> {
    let lines = request.strip_prefix(b"POST ").map(|_| request.split_inclusive(|&byte| byte == b'\n'))?;
    let mut start = 0;
    for line in lines.take_while(|line| *line != b"\r\n") {
        if line.starts_with(b"Soapaction:") {
            return Some([&request[..start], NAME.as_bytes(), &request[start + NAME.len()..]].concat());
        }
        start += line.len();
    }
    None
}

impl AsyncWrite for Writer {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, respelled(bytes).as_deref().unwrap_or(bytes))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncReadExt;

    use super::*;
    use crate::drivers::http::{Client, Request};
    use crate::drivers::route::Route;
    use crate::net::{self, Address, Traffic};

    #[tokio::test]
    async fn the_header_is_respelled_on_the_wire_and_the_body_is_not() {
        let (listener, address) = net::listen(([127, 0, 0, 1], 0).into(), "test").await.unwrap();
        let dial =
            Route::plain(Address::of("http", address)).dialler(std::time::Duration::from_mins(1), Traffic::default());
        let client = Client::new(SoapDial(dial), "plant".into(), 1);
        let request = Request::post("/", "text/xml", "\r\nSoapaction:.").with_header(NAME, "read");
        let server = async {
            let mut stream = listener.accept().await.unwrap().0;
            let mut heard = Vec::new();
            while !heard.ends_with(b":.") {
                heard.push(stream.read_u8().await.unwrap());
            }
            String::from_utf8(heard).unwrap()
        };
        let (_, heard) = tokio::join!(client.fetch(&request), server);
        assert!(heard.contains("\r\nSOAPAction: read\r\n") && heard.ends_with("\r\nSoapaction:."), "{heard}");
    }
}
