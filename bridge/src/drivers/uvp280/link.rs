//! One question and its answer, over the one connection.

use std::time::Duration;

use fieldbridge_codec::xmlio::{self, Decoder, Response};
use hyper::StatusCode;
use jiff::tz::TimeZone;

use super::reply::Reply;
use crate::drivers::{Fault, Timing, http, within};
use crate::model;
use crate::net::Address;

/// A command, encoded once to be sent many times.
pub struct Question {
    pub command: &'static str,
    response: Response,
    request: http::Request,
}

pub struct Link {
    client: http::Client,
    path: String,
    timeout: Duration,
    zone: TimeZone,
}

impl Link {
    pub fn to(address: &Address, timing: Timing) -> Self {
        Self {
            client: http::Client::new(address.clone(), address.to_string(), 1),
            path: address.path.clone().unwrap_or_else(|| xmlio::PATH.into()),
            timeout: timing.timeout,
            zone: timing.zone,
        }
    }

    pub fn prepare(&self, command: &xmlio::Request) -> Question {
        let request = http::Request::post(&self.path, xmlio::CONTENT_TYPE, command.encode())
            .with_header("Connection", "keep-alive")
            .with_header("Keep-Alive", "300");
        Question { command: command.name(), response: command.response(), request }
    }

    /// Gives a reply only if it is whole and of the kind that answers `question`.
    pub async fn ask(&self, question: &Question) -> Result<Reply, Fault> {
        within(self.timeout, async {
            let answer = self.client.fetch(&question.request).await?;
            if answer.status != StatusCode::OK {
                return Err(Fault::new(format_args!(
                    "{} answers with HTTP {}: check that `address` is that of a UVP-280.01",
                    self.path, answer.status
                )));
            }
            let (mut decoder, mut reply, now) = (Decoder::new(), Reply::default(), model::now());
            answer.decode(&mut decoder, |item| reply.push(item, &self.zone, now)).await?;
            if decoder.response() == Some(question.response) { Ok(reply) } else { Err(self.out_of_step(question)) }
        })
        .await
    }

    /// Drops a connection that gave the wrong reply, since its next one would be wrong too.
    pub fn out_of_step(&self, question: &Question) -> Fault {
        self.hang_up();
        Fault::new(format_args!(
            "the reply does not answer {}: check any proxy or modem on the way to the device",
            question.command
        ))
    }

    pub fn hang_up(&self) {
        self.client.hang_up();
    }
}
