//! The module's HTTP resources.

use std::io;

use base64::{Engine, prelude::BASE64_STANDARD};
use serde_json::{Value, json};
use tokio::sync::broadcast::Receiver;

use super::{Quirks, Simulator, State, commands::HttpError};
use crate::sim::{
    http::{self, Framing, Request},
    remember,
    wire::Connection,
};

const JSON: &str = "Content-Type: application/json; charset=utf-8";
const BINARY: &str = "Content-Type: application/octet-stream";
const MAX_FILES: usize = 32;

enum Reply {
    /// Status, headers and body.
    Whole(u16, String, Vec<u8>),
    /// The body of the last reply before the module restarts.
    Farewell(Value),
    /// The full status, then its changes.
    Events(Value, Receiver<Value>),
    /// The changes from the start of a test on.
    Test(Receiver<Value>),
}

impl Reply {
    fn ok(headers: &str, body: impl Into<Vec<u8>>) -> Self {
        Self::Whole(200, headers.into(), body.into())
    }

    fn error(status: u16, headers: String, text: &str) -> Self {
        Self::Whole(status, headers, json!({"Error": text}).to_string().into())
    }
}

fn unescaped(answer: &Value) -> String {
    let parts: Vec<_> = answer.to_string().split(r"\\").map(|part| part.replace(r#"\""#, "\"")).collect();
    parts.join("\\")
}

fn not_found() -> HttpError {
    (404, "Resource not found".into())
}

impl State {
    fn reply(&mut self, request: &Request) -> Reply {
        if request.path != "/cmd" {
            remember(&mut self.requests, format!("{} {}", request.method, request.path));
        }
        if let Some(origin) = &self.redirect
            && origin.rsplit('/').next() != request.header("Host")
        {
            return Reply::error(302, format!("{JSON}\r\nLocation: {origin}{}", request.path), "Use the host name");
        }
        if let Some(status) = self.refusal {
            return Reply::error(status, JSON.into(), "Request refused");
        }
        self.route(request).unwrap_or_else(|(status, text)| {
            if matches!(status, 400 | 411 | 501) {
                remember(&mut self.complaints, format!("{} {}: {text}", request.method, request.path));
            }
            Reply::error(status, JSON.into(), &text)
        })
    }

    fn route(&mut self, request: &Request) -> Result<Reply, HttpError> {
        match (request.method.as_str(), request.path.as_str()) {
            ("POST", _) if request.content_length().is_none() => Err((411, "Content-Length is required".into())),
            ("GET" | "HEAD", "/" | "/index.html") => {
                Ok(Reply::ok("Content-Type: text/html; charset=utf-8", "<!doctype html><h1>Алкобарьер</h1>"))
            }
            ("GET", "/stat") if self.quirks.no_sse => Err(not_found()),
            ("GET", "/stat") => Ok(Reply::Events(self.full_status(), self.changes.subscribe())),
            ("POST", "/cmd") => {
                let command: Value = serde_json::from_slice(&request.body).map_err(|error| (400, error.to_string()))?;
                let changes = self.changes.subscribe();
                Ok(match self.command(&command)? {
                    answer if answer["startTest"] == "Ok" && command["WaitResult"] == "On" => Reply::Test(changes),
                    answer if answer["EthParamChange"] == 1 => Reply::Farewell(answer),
                    answer if self.quirks.unescaped => Reply::ok(JSON, unescaped(&answer)),
                    answer => Reply::ok(JSON, answer.to_string()),
                })
            }
            ("POST", "/bin64") if BASE64_STANDARD.decode(&request.body).is_err() => Err((400, "Not base64".into())),
            ("POST", "/bin" | "/bin64") => Ok(Reply::ok(BINARY, request.body.clone())),
            (_, "/" | "/index.html" | "/stat" | "/cmd" | "/bin" | "/bin64") => Err((501, "Wrong method".into())),
            (method, path) => self.file(method, path.trim_start_matches('/'), &request.body),
        }
    }

    fn file(&mut self, method: &str, name: &str, body: &[u8]) -> Result<Reply, HttpError> {
        let (name, methods): (String, &[&str]) = match name.rsplit_once('.').ok_or_else(not_found)? {
            ("protected", "acf") => (name.into(), &["GET", "POST", "DELETE"]),
            (_, extension @ ("acf" | "dcf" | "ccf" | "ecf")) => (format!("settings.{extension}"), &["GET", "POST"]),
            ("serverNames" | "users" | "nedap", "csv") | (_, "key" | "cer") => (name.into(), &["POST", "DELETE"]),
            _ => return Err(not_found()),
        };
        match method {
            _ if !methods.contains(&method) => return Err((501, "Wrong method".into())),
            "GET" => return Ok(Reply::ok(BINARY, self.files.get(&name).ok_or_else(not_found)?.clone())),
            "DELETE" => drop(self.files.remove(&name).ok_or_else(not_found)?),
            _ if self.files.len() >= MAX_FILES && !self.files.contains_key(&name) => {
                return Err((422, "No room for another file".into()));
            }
            _ => drop(self.files.insert(name, body.into())),
        }
        Ok(Reply::ok(JSON, r#"{"Result":"Ok"}"#))
    }
}

impl Simulator {
    pub(super) async fn answer(self, mut connection: Connection<State>) -> io::Result<()> {
        loop {
            let request = connection.read_request(None).await?;
            let reply = self.state().reply(&request);
            let quirks = self.state().quirks.clone();
            let framing = if quirks.until_close { Framing::UntilClose } else { Framing::Chunked };
            let must_close = match reply {
                Reply::Whole(status, mut headers, mut body) => {
                    let must_close = quirks.close_after_reply || status == 411;
                    headers += if must_close { "\r\nConnection: close" } else { "" };
                    let head = http::head(status, &headers, Framing::Length(body.len()));
                    if request.method == "HEAD" {
                        body.clear();
                    }
                    connection.send(&head, &body, b"").await?;
                    must_close
                }
                Reply::Farewell(answer) => {
                    let body = answer.to_string();
                    let head = http::head(200, JSON, Framing::Length(body.len()));
                    connection.send(&head, body.as_bytes(), b"").await.ok();
                    self.state().wire.cut();
                    true
                }
                Reply::Events(status, changes) => {
                    return connection.stream_events(framing, &quirks, status, changes).await;
                }
                Reply::Test(changes) => {
                    connection.stream_test(framing, &quirks, changes).await?;
                    quirks.until_close
                }
            };
            if must_close || request.wants_close() {
                return connection.close().await;
            }
        }
    }
}

impl Connection<State> {
    /// A client that has fallen too far behind loses its connection, never a change.
    async fn next_change(&mut self, changes: &mut Receiver<Value>) -> io::Result<Value> {
        self.wait(changes.recv()).await?.map_err(io::Error::other)
    }

    async fn stream_events(
        &mut self,
        framing: Framing,
        quirks: &Quirks,
        status: Value,
        mut changes: Receiver<Value>,
    ) -> io::Result<()> {
        self.send(&http::head(200, "Content-Type: text/event-stream", framing), b"", b"").await?;
        self.send_part(framing, &format!("event: initialState\ndata: {status}\n\n")).await?;
        let name = quirks.change_event.as_ref().map(|name| format!("event: {name}\n")).unwrap_or_default();
        loop {
            let change = self.next_change(&mut changes).await?;
            self.send_part(framing, &format!("{name}data: {change}\n\n")).await?;
        }
    }

    async fn stream_test(&mut self, framing: Framing, quirks: &Quirks, mut changes: Receiver<Value>) -> io::Result<()> {
        self.send(&http::head(200, JSON, framing), b"", b"").await?;
        let mut before = r#"{"startTest":"Ok","Result":["#;
        loop {
            let change = self.next_change(&mut changes).await?;
            let Some(state) = change.get("AnalyzerStat") else { continue };
            let element = if quirks.wrap_states { json!({"AnalyzerStat": state}) } else { state.clone() };
            self.send_part(framing, &format!("{before}{element}")).await?;
            before = ",";
            if !matches!(state["Code"].as_u64(), None | Some(3 | 5)) {
                self.send_part(framing, "]}").await?;
                return self.send_part(framing, "").await;
            }
        }
    }
}
