//! Just enough HTTP/1 to behave like an embedded server, quirks included.

use std::io;

use super::{handle::Device, wire::Connection};

pub(super) struct Request {
    pub method: String,
    pub path: String,
    headers: Vec<(String, String)>,
    pub body: Vec<u8>,
    /// In bytes, with the head.
    pub size: usize,
}

impl Request {
    fn parse(head: &str) -> Option<Self> {
        let mut lines = head.lines();
        let mut words = lines.next()?.split(' ');
        let (method, path) = (words.next()?.to_owned(), words.next()?.to_owned());
        words.next().filter(|version| version.starts_with("HTTP/1."))?;
        let header = |line: &str| line.split_once(':').map(|(name, value)| (name.to_owned(), value.trim().to_owned()));
        Some(Self { method, path, headers: lines.map(header).collect::<Option<_>>()?, body: Vec::new(), size: 0 })
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.iter().find(|(key, _)| key.eq_ignore_ascii_case(name)).map(|(_, value)| value.as_str())
    }

    pub fn content_length(&self) -> Option<usize> {
        self.header("Content-Length")?.parse().ok()
    }

    pub fn wants_close(&self) -> bool {
        self.header("Connection").is_some_and(|value| value.eq_ignore_ascii_case("close"))
    }
}

/// How the client learns where a body ends.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Framing {
    Length(usize),
    Chunked,
    UntilClose,
}

/// The head of a reply. `headers` is one or more lines, without the last line's end.
pub(super) fn head(status: u16, headers: &str, framing: Framing) -> Vec<u8> {
    let reason = hyper::StatusCode::from_u16(status).ok().and_then(|code| code.canonical_reason()).unwrap_or("Error");
    let framing = match framing {
        Framing::Length(length) => format!("Content-Length: {length}\r\n"),
        Framing::Chunked => "Transfer-Encoding: chunked\r\n".into(),
        Framing::UntilClose => String::new(),
    };
    format!("HTTP/1.1 {status} {reason}\r\n{headers}\r\n{framing}\r\n").into_bytes()
}

impl<D: Device> Connection<D> {
    /// Reads a request. The body of a POST with no length runs up to `body_end`, or is left unread.
    pub(super) async fn read_request(&mut self, body_end: Option<&str>) -> io::Result<Request> {
        let head_length = self.read_through(b"\r\n\r\n").await?;
        let head = String::from_utf8_lossy(self.inbox.get(..head_length).unwrap_or_default());
        let Some(mut request) = Request::parse(head.trim()) else {
            self.device.complain(format!("not an HTTP request: {head:?}"));
            return Err(io::ErrorKind::InvalidData.into());
        };
        let length = match (request.content_length(), body_end) {
            (Some(length), _) => head_length.saturating_add(length),
            (None, Some(end)) if request.method == "POST" => self.read_through(end.as_bytes()).await?,
            (None, _) => head_length,
        };
        while self.inbox.len() < length {
            self.receive().await?;
        }
        request.size = length;
        request.body = self.take_request(length).get(head_length..).unwrap_or_default().to_vec();
        Ok(request)
    }

    /// The inbox's length up to the end of `marker`, once that has come.
    async fn read_through(&mut self, marker: &[u8]) -> io::Result<usize> {
        loop {
            if let Some(start) = self.inbox.windows(marker.len()).position(|window| window == marker) {
                return Ok(start + marker.len());
            }
            self.receive().await?;
        }
    }

    /// Sends part of a body whose head has gone. An empty part ends a chunked body.
    pub(super) async fn send_part(&mut self, framing: Framing, part: &str) -> io::Result<()> {
        if framing == Framing::Chunked {
            self.send(format!("{:x}\r\n", part.len()).as_bytes(), part.as_bytes(), b"\r\n").await
        } else {
            self.send(b"", part.as_bytes(), b"").await
        }
    }
}
