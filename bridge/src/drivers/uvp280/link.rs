//! One question and its answer, over the one connection.

use std::sync::Arc;
use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Decoder, Item, Response};
use hyper::StatusCode;
use jiff::tz::TimeZone;
use tokio::sync::Mutex;

use super::reply::Reply;
use super::seat::Seat;
use crate::drivers::{Fault, Timing, http, within};
use crate::model;
use crate::net::Address;

/// A command, encoded once to be sent many times.
pub struct Question {
    pub command: &'static str,
    response: Response,
    request: http::Request,
}

impl Question {
    pub fn new(path: &str, command: &xmlio::Request) -> Self {
        let request = http::Request::post(path, xmlio::CONTENT_TYPE, command.encode())
            .with_header("Connection", "keep-alive")
            .with_header("Keep-Alive", "300");
        Self { command: command.name(), response: command.response(), request }
    }

    /// Succeeds only if the reply is whole and of the kind that answers this question.
    pub async fn put(&self, client: &http::Client, sink: impl FnMut(Item<'_>)) -> Result<(), Fault> {
        let mut answer = client.fetch(&self.request).await?;
        if answer.status != StatusCode::OK {
            // Read to its end, a refusal leaves the connection fit for the next question.
            let rest = async { while let Ok(Some(_)) = answer.piece().await {} };
            let _ = tokio::time::timeout(Duration::from_millis(500), rest).await;
            return Err(Fault::new(format_args!(
                "{} answers with HTTP {}: check that the device is a UVP-280.01",
                self.request.path, answer.status
            )));
        }
        let mut decoder = Decoder::new();
        answer.decode(&mut decoder, sink).await?;
        if decoder.response() != Some(self.response) {
            client.hang_up();
            return Err(self.unanswered());
        }
        Ok(())
    }

    fn unanswered(&self) -> Fault {
        let command = self.command;
        Fault::new(format_args!(
            "the reply does not answer {command}: check any proxy or modem on the way to the device"
        ))
    }
}

enum Route {
    /// We connect to the device.
    Out(http::Client),
    /// The device dials in.
    In(Arc<Seat>),
}

pub struct Link {
    route: Route,
    /// Questions take turns, first come first served, and the wait counts towards no time limit.
    turn: Mutex<()>,
    path: String,
    timeout: Duration,
    zone: TimeZone,
}

impl Link {
    pub fn to(address: &Address, timing: &Timing) -> Self {
        let client = http::Client::new(address.clone(), address.to_string(), 1);
        Self::new(Route::Out(client), address.path.as_deref().unwrap_or(xmlio::PATH), timing)
    }

    pub fn through(seat: Arc<Seat>, timing: &Timing) -> Self {
        Self::new(Route::In(seat), xmlio::PATH, timing)
    }

    fn new(route: Route, path: &str, timing: &Timing) -> Self {
        Self { route, turn: Mutex::default(), path: path.into(), timeout: timing.timeout, zone: timing.zone.clone() }
    }

    pub fn prepare(&self, command: &xmlio::Request) -> Question {
        Question::new(&self.path, command)
    }

    pub async fn ask(&self, question: &Question) -> Result<Reply, Fault> {
        self.ask_patiently(question, Duration::ZERO).await
    }

    /// Allows `more` time than an ordinary reply gets.
    pub async fn ask_patiently(&self, question: &Question, more: Duration) -> Result<Reply, Fault> {
        let (_turn, limit) = (self.turn.lock().await, self.timeout + more);
        match &self.route {
            Route::Out(client) => self.exchange(client, question, limit).await,
            Route::In(seat) => seat.on_line(|line| async move { self.exchange(&line, question, limit).await }).await,
        }
    }

    async fn exchange(&self, client: &http::Client, question: &Question, limit: Duration) -> Result<Reply, Fault> {
        let mut reply = Reply::asked_at(model::now());
        within(limit, question.put(client, |item| reply.push(item, &self.zone))).await?;
        reply.finish(model::now())
    }

    /// Drops a connection that gave the wrong reply, since its next one would be wrong too.
    pub fn out_of_step(&self, question: &Question) -> Fault {
        match &self.route {
            Route::Out(client) => client.hang_up(),
            Route::In(seat) => seat.hang_up(),
        }
        question.unanswered()
    }

    /// Closes a connection that we can open again. One that the device made may be its fresh call.
    pub fn rest(&self) {
        if let Route::Out(client) = &self.route {
            client.hang_up();
        }
    }

    /// Ends when the device dials in.
    pub async fn rung(&self) {
        match &self.route {
            Route::Out(_) => std::future::pending().await,
            Route::In(seat) => seat.rung().await,
        }
    }
}
