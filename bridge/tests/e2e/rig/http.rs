//! An HTTP client as plain as a SCADA script's: one request a connection, and no chunks.

use base64::Engine;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{PATIENCE, plug};

#[derive(Clone)]
pub struct Http {
    port: u16,
    headers: Vec<(&'static str, String)>,
}

pub struct Page {
    pub status: u16,
    head: String,
    pub body: String,
}

pub struct Events {
    stream: TcpStream,
    pub text: String,
}

impl Http {
    pub fn to(port: u16) -> Self {
        Self { port, headers: vec![("Host", format!("127.0.0.1:{port}"))] }
    }

    pub fn with(&self, name: &'static str, value: &str) -> Self {
        let others = self.headers.iter().filter(|(other, _)| *other != name).cloned();
        Self { port: self.port, headers: others.chain([(name, value.into())]).collect() }
    }

    pub fn as_user(&self, user: &str, password: &str) -> Self {
        self.with(
            "Authorization",
            &format!("Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("{user}:{password}"))),
        )
    }

    /// With the cookie of a new session.
    pub async fn logged_in(&self, user: &str, password: &str) -> Self {
        let login = serde_json::json!({"user": user, "password": password}).to_string();
        let reply = self.send("POST", "/api/login", &login).await;
        self.with("Cookie", reply.header("Set-Cookie").unwrap().split(';').next().unwrap())
    }

    fn head(&self, method: &str, path: &str, body: &str) -> String {
        let headers: String = self.headers.iter().map(|(name, value)| format!("{name}: {value}\r\n")).collect();
        format!("{method} {path} HTTP/1.0\r\n{headers}Content-Length: {}\r\n\r\n", body.len())
    }

    /// Tries once, at once. Gives nothing if the server is away, or goes away before its reply is whole.
    pub async fn try_post(&self, path: &str, body: &str) -> Option<serde_json::Value> {
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).await.ok()?;
        stream.write_all((self.head("POST", path, body) + body).as_bytes()).await.ok()?;
        let mut reply = String::new();
        stream.read_to_string(&mut reply).await.ok()?;
        serde_json::from_str(reply.split_once("\r\n\r\n")?.1).ok()
    }

    /// Sends only the head.
    async fn open(&self, method: &str, path: &str, body: &str) -> TcpStream {
        plug::listening(self.port).await;
        let mut stream = TcpStream::connect(("127.0.0.1", self.port)).await.unwrap();
        stream.write_all(self.head(method, path, body).as_bytes()).await.unwrap();
        stream
    }

    pub async fn send(&self, method: &str, path: &str, body: &str) -> Page {
        self.send_after(async {}, method, path, body).await
    }

    /// Holds the body back until `meanwhile` is done.
    pub async fn send_after(&self, meanwhile: impl Future, method: &str, path: &str, body: &str) -> Page {
        let (mut stream, mut reply) = (self.open(method, path, body).await, Vec::new());
        meanwhile.await;
        // A refusal may leave the body unread, and then the connection ends in a reset.
        let _ = stream.write_all(body.as_bytes()).await;
        let _ = stream.read_to_end(&mut reply).await;
        let (head, body) = str::from_utf8(&reply).unwrap().split_once("\r\n\r\n").unwrap();
        Page { status: head[9..12].parse().unwrap(), head: head.into(), body: body.into() }
    }

    pub async fn get(&self, path: &str) -> Page {
        self.send("GET", path, "").await
    }

    pub async fn stream(&self, path: &str) -> Events {
        let mut events = Events { stream: self.open("GET", path, "").await, text: String::new() };
        events.wait_for("event: value").await;
        events
    }
}

impl Page {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.head.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(": "))
    }

    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap()
    }
}

impl Events {
    #[cfg(unix)]
    pub async fn end(mut self) {
        tokio::time::timeout(PATIENCE, self.stream.read_to_end(&mut Vec::new())).await.unwrap().unwrap();
    }

    pub async fn wait_for(&mut self, text: &str) {
        while !self.text.contains(text) {
            let mut piece = Vec::with_capacity(4096);
            assert!(tokio::time::timeout(PATIENCE, self.stream.read_buf(&mut piece)).await.unwrap().unwrap() > 0);
            self.text += &String::from_utf8_lossy(&piece);
        }
    }
}
