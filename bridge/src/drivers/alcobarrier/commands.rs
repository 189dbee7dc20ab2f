//! Writes and methods, and what the device's answers to them mean.

use std::sync::Arc;

use fieldbridge_codec::alcobarrier::{Indication, Item, Request, Signal, Verdict};
use jiff::Unit::Minute;

use super::chores::Chore;
use super::link;
use super::points::{DISPLAY, DISPLAY_LIMITS, set_if_known};
use super::{Breathalyser, settings};
use crate::drivers::fault::RequestError;
use crate::drivers::{Fault, Outcome, within};
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::{Busy, Denied, OutOfRange, Rejected, Unconfirmed};
use crate::model::{
    self, Action, Argument, Arguments, CommandError, Limits, Method, Quality, Reading, Value, ValueType, WritableName,
    excerpt,
};

pub const START_TEST: &str = "startTest";
const STOP_TEST: &str = "stopTest";
const SET_TIME: &str = "setTime";
const BEEP: &str = "beep";
const SHOW: &str = "display";
/// The subject of the verdict on `setConf` and `setTime`.
const RESULT: &str = "Result";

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
        guard: WritableName::OwnName,
    },
    method(STOP_TEST, "Stop the breath test", &[]),
    method(SET_TIME, "Set the clock to the nearest minute", &[]),
    method(
        BEEP,
        "Beep",
        &[
            whole("count", "How many beeps (default 1)", 1.0, 255.0),
            whole("on_ms", "Milliseconds of each beep (default 200)", 1.0, 65_535.0),
            whole("off_ms", "Milliseconds between beeps (default 200)", 0.0, 65_535.0),
        ],
    ),
    method(
        SHOW,
        "Show a text",
        &[
            Argument {
                name: "text",
                label: "What to show; an empty text clears the display",
                value_type: ValueType::Text,
                limits: DISPLAY_LIMITS,
                required: true,
            },
            whole("seconds", "For how long (default: until it is cleared)", 1.0, 65_535.0),
        ],
    ),
];

const fn method(name: &'static str, label: &'static str, arguments: &'static [Argument]) -> Method {
    Method { name, label, arguments, results: &[], guard: WritableName::OwnName }
}

const fn whole(name: &'static str, label: &'static str, min: f64, max: f64) -> Argument {
    Argument { name, label, value_type: ValueType::Integer, limits: Limits::Range { min, max }, required: false }
}

fn given(arguments: &Arguments, name: &str) -> Option<u32> {
    arguments.get(name)?.as_integer()?.try_into().ok()
}

/// What tells the effect of a command, if the status does not.
pub fn chore_after(action: &Action) -> Option<Chore> {
    match action {
        Action::Set { point, .. } => settings::behind(point).map(|_| Chore::Settings),
        Action::Call { method, .. } => (method.name == SET_TIME).then_some(Chore::Clock),
    }
}

impl Breathalyser {
    pub(super) async fn carry_out(self: Arc<Self>, order: &PendingCommand) -> Result<Outcome, CommandError> {
        let unable = || Denied.because(format!("the device cannot {}", order.action()));
        match order.action() {
            Action::Set { point, value: Value::Text(text), .. } if *point.name == *DISPLAY => {
                self.display(order, text, None).await?;
            }
            Action::Set { point, value, .. } => {
                if let Some(setting) = settings::behind(point) {
                    self.command(order, &settings::write(setting, value)?, RESULT).await?;
                } else {
                    let (signal, on) = Signal::named(&point.name).zip(value.as_boolean()).ok_or_else(unable)?;
                    self.indicate(order, Indication::Output(signal, on)).await?;
                }
            }
            Action::Call { method, arguments } => match method.name {
                START_TEST if arguments.get("wait") == Some(&Value::Boolean(true)) => {
                    return self.start_awaited_test(order).await;
                }
                START_TEST => self.command(order, &Request::start_test(false), START_TEST).await?,
                STOP_TEST => self.command(order, &Request::stop_test(), STOP_TEST).await?,
                SET_TIME => self.command(order, &self.time_request().ok_or_else(unable)?, RESULT).await?,
                BEEP => {
                    let [count, on_ms, off_ms] = [("count", 1), ("on_ms", 200), ("off_ms", 200)]
                        .map(|(name, default)| given(arguments, name).unwrap_or(default));
                    self.indicate(order, Indication::Buzzer { count, on_ms, off_ms }).await?;
                }
                SHOW => {
                    let text = arguments.get("text").and_then(Value::as_text).ok_or_else(unable)?;
                    self.display(order, text, given(arguments, "seconds")).await?;
                }
                _ => return Err(unable()),
            },
        }
        Ok(Outcome::Done(Vec::new()))
    }

    /// The device takes no seconds.
    fn time_request(&self) -> Option<Request> {
        let local = self.timing.zone.to_datetime(model::now().round(Minute).ok()?);
        Request::set_time(Some(local.date()), Some(local.time())).ok()
    }

    /// The display cannot be read, so its point holds the last lasting text that the device confirmed.
    async fn display(&self, order: &PendingCommand, text: &str, seconds: Option<u32>) -> Result<(), CommandError> {
        let indication = if text.is_empty() { Indication::ClearDisplay } else { Indication::Display { text, seconds } };
        let verdict = self.indicate(order, indication).await;
        let reading = match &verdict {
            Ok(()) if text.is_empty() || seconds.is_none() => Reading::good(text),
            Err(refusal) if refusal.kind != Unconfirmed => return verdict,
            _ => Reading::bad(Quality::Waiting),
        };
        self.publish(|batch| set_if_known(batch, DISPLAY, reading));
        verdict
    }

    async fn indicate(&self, order: &PendingCommand, indication: Indication<'_>) -> Result<(), CommandError> {
        let request = Request::indicate([indication]).map_err(|invalid| OutOfRange.because(invalid.to_string()))?;
        self.command(order, &request, indication.name()).await
    }

    /// Sends a command once, and reads the verdict on `subject`.
    async fn command(
        &self,
        order: &PendingCommand,
        request: &Request,
        subject: &'static str,
    ) -> Result<(), CommandError> {
        let connection = self.commit(order).await?;
        let mut answer = Answer::about(request.name(), subject);
        let exchange = async {
            let reply = connection.send(&link::post(request)).await?;
            Ok(link::read(reply, |item| answer.take(&item)).await)
        };
        within(self.timing.timeout, exchange).await.map_err(RequestError::from).flatten().map_err(after_sending)?;
        answer.verdict()
    }
}

/// What a failure means once the command has left.
pub fn after_sending(failure: RequestError) -> CommandError {
    match failure {
        RequestError::Refused(words) => Rejected.because(words.to_string()),
        RequestError::Broken(cause) => {
            Unconfirmed.because(format!("{cause}; the command was sent and may have happened"))
        }
    }
}

/// What a reply says of one command.
pub struct Answer {
    command: &'static str,
    subject: &'static str,
    is_confirmed: bool,
    refusal: Option<CommandError>,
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
                self.refusal = Some(kind.because(format!("the device answers {subject} with {}", excerpt(text, 40))));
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

    pub fn verdict(self) -> Result<(), CommandError> {
        match self.refusal {
            Some(refusal) => Err(refusal),
            None if self.is_confirmed => Ok(()),
            None => Err(after_sending(Fault::new(format_args!("the reply has no verdict on {}", self.subject)).into())),
        }
    }
}
