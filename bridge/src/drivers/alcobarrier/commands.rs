//! Writes and methods, and what the device's replies to them mean.

use fieldbridge_codec::alcobarrier::{Indication, Item, Request, Signal, Verdict};
use jiff::Unit::Minute;

use super::machine::StatusMachine;
use super::points::{DISPLAY, DISPLAY_LIMITS, set_if_known};
use super::{Breathalyser, events::TEST_FIELDS, link, settings};
use crate::drivers::fault::RequestError;
use crate::drivers::http::Connection;
use crate::drivers::{Fault, Outcome, within};
use crate::hub::PendingCommand;
use crate::model::CommandErrorKind::{Busy, Denied, OutOfRange, Rejected, Unconfirmed};
use crate::model::ValueType::{Boolean, Integer, Text};
use crate::model::{
    Action, Argument, Arguments, CommandError, Limits, Method, Quality, Reading, Value, ValueType, WritableName,
    excerpt,
};

pub const START_TEST: &str = "startTest";
const STOP_TEST: &str = "stopTest";
pub const SET_TIME: &str = "setTime";
const BEEP: &str = "beep";
const SHOW: &str = "display";
/// The key that confirms `setConf` and `setTime`.
const RESULT: &str = "Result";

pub const METHODS: &[Method] = &[
    Method { results: TEST_FIELDS, ..method(START_TEST, "Start a breath test", &[WAIT]) },
    method(STOP_TEST, "Stop the breath test", &[]),
    method(SET_TIME, "Set the clock to the nearest minute", &[]),
    method(BEEP, "Beep", &[COUNT, ON_MS, OFF_MS]),
    method(SHOW, "Show a text", &[Argument { required: true, ..TEXT }, SECONDS]),
];
const WAIT: Argument = optional("wait", "Answer when the test has ended, with its outcome", Boolean, Limits::None);
const COUNT: Argument = integer("count", "How many beeps (default 1)", 1.0, 255.0);
const ON_MS: Argument = integer("on_ms", "Milliseconds of each beep (default 200)", 1.0, 65_535.0);
const OFF_MS: Argument = integer("off_ms", "Milliseconds between beeps (default 200)", 0.0, 65_535.0);
const TEXT: Argument = optional("text", "What to show; an empty text clears the display", Text, DISPLAY_LIMITS);
const SECONDS: Argument = integer("seconds", "For how long (default: until it is cleared)", 1.0, 65_535.0);

const fn optional(name: &'static str, label: &'static str, value_type: ValueType, limits: Limits) -> Argument {
    Argument { name, label, value_type, limits, required: false }
}

const fn method(name: &'static str, label: &'static str, arguments: &'static [Argument]) -> Method {
    Method { name, label, arguments, results: &[], guard: WritableName::OwnName }
}

const fn integer(name: &'static str, label: &'static str, min: f64, max: f64) -> Argument {
    optional(name, label, Integer, Limits::Range { min, max })
}

impl Breathalyser {
    pub(super) async fn send_command(&self, command: &PendingCommand) -> Result<Outcome, CommandError> {
        let unable = || Denied.because(format!("the device cannot {}", command.action()));
        let number = |arguments: &Arguments, name| arguments.get(name)?.as_integer()?.try_into().ok();
        match command.action() {
            Action::Set { point, value: Value::Text(text), .. } if *point.name == *DISPLAY => {
                self.display(command, text, None).await?;
            }
            Action::Set { point, value, .. } => {
                if let Some(setting) = settings::of_point(point) {
                    self.send(command, &settings::write(setting, value)?, RESULT).await?;
                } else {
                    let (signal, on) = Signal::named(&point.name).zip(value.as_boolean()).ok_or_else(unable)?;
                    self.indicate(command, Indication::Output(signal, on)).await?;
                }
            }
            Action::Call { method, arguments } => match method.name {
                START_TEST => {
                    self.status.drive(StatusMachine::test_asked);
                    if arguments.get(WAIT.name) == Some(&Value::Boolean(true)) {
                        return self.start_awaited_test(command).await;
                    }
                    self.send(command, &Request::start_test(false), START_TEST).await?;
                }
                STOP_TEST => self.send(command, &Request::stop_test(), STOP_TEST).await?,
                SET_TIME => self.send(command, &self.time_request()?, RESULT).await?,
                BEEP => {
                    let [count, on_ms, off_ms] = [(COUNT, 1), (ON_MS, 200), (OFF_MS, 200)]
                        .map(|(argument, default)| number(arguments, argument.name).unwrap_or(default));
                    self.indicate(command, Indication::Buzzer { count, on_ms, off_ms }).await?;
                }
                SHOW => {
                    let text = arguments.get(TEXT.name).and_then(Value::as_text).ok_or_else(unable)?;
                    self.display(command, text, number(arguments, SECONDS.name)).await?;
                }
                _ => return Err(unable()),
            },
        }
        Ok(Outcome::Done(Vec::new()))
    }

    /// Rounds to the minute, because `setTime` has no seconds.
    fn time_request(&self) -> Result<Request, CommandError> {
        let now = self.cx.device.clock().now();
        let minute = now.wall.round(Minute).ok().filter(|_| now.is_set());
        let local = minute.map(|minute| self.cx.timing.zone.to_datetime(minute));
        let request = local.and_then(|local| Request::set_time(Some(local.date()), Some(local.time())).ok());
        request.ok_or_else(|| {
            Busy.because(format!("the bridge's own clock is not set (it shows {:.0}): set it first", now.wall))
        })
    }

    /// The display cannot be read, so its point holds the last permanent text that the device confirmed.
    async fn display(&self, command: &PendingCommand, text: &str, seconds: Option<u32>) -> Result<(), CommandError> {
        let indication = if text.is_empty() { Indication::ClearDisplay } else { Indication::Display { text, seconds } };
        let result = self.indicate(command, indication).await;
        let reading = match &result {
            Ok(()) if text.is_empty() || seconds.is_none() => Reading::good(text),
            Err(error) if error.kind != Unconfirmed => return result,
            _ => Reading::bad(Quality::Waiting),
        };
        self.status.publish(|batch| set_if_known(batch, DISPLAY, reading));
        result
    }

    async fn indicate(&self, command: &PendingCommand, indication: Indication<'_>) -> Result<(), CommandError> {
        let request = Request::indicate([indication]).map_err(|invalid| OutOfRange.because(invalid.to_string()))?;
        self.send(command, &request, indication.name()).await
    }

    /// Sends a command once, and reads the answer under `key`.
    async fn send(&self, command: &PendingCommand, request: &Request, key: &'static str) -> Result<(), CommandError> {
        let (connection, _turn) = self.cx.link.connect_for(command).await?;
        command.commit()?;
        self.send_on(connection, request, key).await
    }

    pub(super) async fn send_on(
        &self,
        connection: Connection,
        request: &Request,
        key: &'static str,
    ) -> Result<(), CommandError> {
        let mut answer = CommandReply::about(request.name(), key);
        let exchange = async {
            let reply = connection.send(&link::post(request)).await?;
            Ok(link::read(reply, |item| answer.take(&item)).await)
        };
        within(self.cx.timing.timeout, exchange).await.map_err(RequestError::from).flatten().map_err(after_sending)?;
        answer.result()
    }
}

/// What a failure means after the command was sent.
pub fn after_sending(failure: RequestError) -> CommandError {
    match failure {
        RequestError::Refused(text) => Rejected.because(text.to_string()),
        RequestError::Broken(cause) => {
            Unconfirmed.because(format!("{cause}; the command was sent and may have happened"))
        }
    }
}

/// What a reply says of one command.
#[derive(Default)]
pub struct CommandReply {
    command: &'static str,
    subject: &'static str,
    is_confirmed: bool,
    error: Option<CommandError>,
}

impl CommandReply {
    /// `subject` is the element of `setInd`, or else the command again.
    pub fn about(command: &'static str, subject: &'static str) -> Self {
        Self { command, subject, is_confirmed: false, error: None }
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
                self.error = Some(kind.because(format!("the device answers {subject} with {}", excerpt(text, 40))));
            }
            Item::BusyWith(analyzer) => {
                if let Some((error, state)) = self.error.as_mut().zip(analyzer.state.meaning()) {
                    error.message = format!("{}; the analyser's state is: {state}", error.message);
                }
            }
            Item::Error { message, .. } => self.error = Some(after_sending(link::refused(message))),
            _ => {}
        }
    }

    pub fn is_refused(&self) -> bool {
        self.error.is_some()
    }

    pub fn result(self) -> Result<(), CommandError> {
        match self.error {
            Some(error) => Err(error),
            None if self.is_confirmed => Ok(()),
            None => Err(after_sending(Fault::new(format_args!("the reply has no verdict on {}", self.subject)).into())),
        }
    }
}
