//! Writes and methods, and what the device's answers to them mean.

use std::sync::Arc;

use fieldbridge_codec::alcobarrier::{Indication, Item, Request, Signal, Verdict};

use super::Breathalyser;
use super::link::{self, Failure};
use super::points::DISPLAY;
use crate::drivers::{Fault, Outcome, within};
use crate::hub::Order;
use crate::model::RefusalKind::{Busy, Denied, OutOfRange, Rejected, Unconfirmed};
use crate::model::{Action, Argument, Guard, Limits, Method, PointId, Quality, Reading, Refusal, Value, ValueType};

pub const START_TEST: &str = "startTest";
const STOP_TEST: &str = "stopTest";

pub const METHODS: &[Method] = &[
    Method {
        name: START_TEST,
        label: "Start a breath test",
        arguments: &[Argument {
            name: "wait",
            label: "Answer when the test has ended, with its outcome",
            value_type: ValueType::Boolean,
            limits: Limits::None,
            required: false,
        }],
        results: &[("outcome", ValueType::Text), ("result", ValueType::Number), ("unit", ValueType::Text)],
        guard: Guard::OwnName,
    },
    Method { name: STOP_TEST, label: "Stop the breath test", arguments: &[], results: &[], guard: Guard::OwnName },
];

impl Breathalyser {
    pub(super) async fn carry_out(self: Arc<Self>, order: &Order) -> Result<Outcome, Refusal> {
        let unable = || Denied.because(format!("the device cannot {}", order.action()));
        match order.action() {
            Action::Set { id, point, value: Value::Text(text) } if *point.name == *DISPLAY => {
                self.display(order, *id, text).await?;
            }
            Action::Set { point, value, .. } => {
                let (signal, on) = Signal::named(&point.name).zip(value.as_boolean()).ok_or_else(unable)?;
                self.indicate(order, Indication::Output(signal, on)).await?;
            }
            Action::Call { method, arguments } => match method.name {
                START_TEST if arguments.get("wait") == Some(&Value::Boolean(true)) => {
                    return self.start_awaited_test(order).await;
                }
                START_TEST => self.command(order, &Request::start_test(false), START_TEST).await?,
                STOP_TEST => self.command(order, &Request::stop_test(), STOP_TEST).await?,
                _ => return Err(unable()),
            },
        }
        Ok(Outcome::Done(Vec::new()))
    }

    /// The display cannot be read, so its point holds the last text that the device confirmed.
    async fn display(&self, order: &Order, id: PointId, text: &str) -> Result<(), Refusal> {
        let indication =
            if text.is_empty() { Indication::ClearDisplay } else { Indication::Display { text, seconds: None } };
        let verdict = self.indicate(order, indication).await;
        let reading = match &verdict {
            Ok(()) => Reading::good(text),
            Err(refusal) if refusal.kind == Unconfirmed => Reading::bad(Quality::Waiting),
            Err(_) => return verdict,
        };
        let mut batch = self.device.batch();
        if batch.table().status().is_online() {
            batch.set(id, reading);
        }
        verdict
    }

    async fn indicate(&self, order: &Order, indication: Indication<'_>) -> Result<(), Refusal> {
        let request = Request::indicate([indication]).map_err(|invalid| OutOfRange.because(invalid.to_string()))?;
        self.command(order, &request, indication.name()).await
    }

    /// Sends a command once, and reads the verdict on `subject`.
    async fn command(&self, order: &Order, request: &Request, subject: &'static str) -> Result<(), Refusal> {
        let connection = self.link.commit(order).await?;
        let mut answer = Answer::about(request.name(), subject);
        let exchange = async {
            let reply = connection.send(&link::post(request)).await?;
            Ok(link::read(reply, |item| answer.take(&item)).await)
        };
        within(self.timing.timeout, exchange).await.map_err(Failure::from).flatten().map_err(after_sending)?;
        answer.verdict()
    }
}

/// What a failure means once the command has left.
pub fn after_sending(failure: Failure) -> Refusal {
    match failure {
        Failure::Refused(words) => Rejected.because(words.to_string()),
        Failure::Link(cause) => Unconfirmed.because(format!("{cause}; the command was sent and may have happened")),
    }
}

/// What a reply says of one command.
pub struct Answer {
    command: &'static str,
    subject: &'static str,
    is_confirmed: bool,
    refusal: Option<Refusal>,
}

impl Answer {
    /// `subject` is the element of `setInd`, or else the command again.
    pub fn about(command: &'static str, subject: &'static str) -> Self {
        Self { command, subject, is_confirmed: false, refusal: None }
    }

    pub fn take(&mut self, item: &Item<'_>) {
        match *item {
            Item::Verdict { subject, verdict: Verdict::Ok, .. } => self.is_confirmed |= subject == self.subject,
            Item::Verdict { subject, verdict, text } if subject == self.subject || subject == self.command => {
                let kind = match verdict {
                    Verdict::Busy => Busy,
                    Verdict::Fail | Verdict::FormatError => Rejected,
                    _ => Unconfirmed,
                };
                self.refusal = Some(kind.because(format!("the device answers {subject} with {text:.40?}")));
            }
            Item::BusyWith(analyzer) => {
                if let Some((refusal, state)) = self.refusal.as_mut().zip(analyzer.state.meaning()) {
                    refusal.message = format!("{}; the analyser's state is: {state}", refusal.message);
                }
            }
            Item::Error { message, .. } => self.refusal = Some(after_sending(link::refused(message))),
            _ => {}
        }
    }

    pub fn is_refused(&self) -> bool {
        self.refusal.is_some()
    }

    pub fn verdict(self) -> Result<(), Refusal> {
        match self.refusal {
            Some(refusal) => Err(refusal),
            None if self.is_confirmed => Ok(()),
            None => Err(after_sending(Fault::new(format_args!("the reply has no verdict on {}", self.subject)).into())),
        }
    }
}
