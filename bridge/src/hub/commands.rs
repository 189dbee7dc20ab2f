//! Every command is checked, queued in order, sent at most once, and always answered.

mod refusal_log;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use futures_util::FutureExt;
use tokio::sync::mpsc::error::TrySendError;
use tokio::sync::{mpsc, oneshot};

use super::{Device, Hub};
use crate::model::CommandErrorKind::{Busy, Denied, Forbidden, Offline, OutOfRange, Unconfirmed, Unknown, WrongType};
use crate::model::{
    Action, Answer, Arguments, CommandError, CommandResult, Input, Limits, Method, Origin, Permission, Point, PointId,
    Request, Validity, Value, ValueType, WritableName, excerpt,
};

/// How many commands may wait for one device.
pub(super) const QUEUE_LENGTH: usize = 64;

/// A device's commands, oldest first.
pub type CommandQueue = mpsc::Receiver<PendingCommand>;

impl Hub {
    /// The shortest of all [`Device::command_timeout`]s.
    pub fn command_timeout(&self) -> Option<Duration> {
        self.devices().iter().filter_map(|device| device.command_timeout()).min()
    }
}

impl Device {
    /// For how long a command may wait, if the device takes any.
    pub fn command_timeout(&self) -> Option<Duration> {
        let rules = self.rules();
        (!rules.writable.is_empty()).then_some(rules.timeout)
    }

    /// Checks a command and queues it, before this returns, so that commands keep the order of the calls.
    ///
    /// Dropping the future cancels the command, unless it has already been sent.
    pub fn submit(
        self: &Arc<Self>,
        request: Request,
        origin: Origin,
        validity: Validity,
    ) -> impl Future<Output = CommandResult> + use<> {
        let clock = self.clock().clone();
        self.submit_for_answer(request, origin, validity).map(move |answer| answer.at(clock.now()))
    }

    /// As [`Self::submit`], for an output that keeps results in a queue of its own.
    pub fn submit_for_answer(
        self: &Arc<Self>,
        request: Request,
        origin: Origin,
        validity: Validity,
    ) -> impl Future<Output = Answer> + use<> {
        let (reply, answer) = oneshot::channel();
        let since = self.clock().now();
        // Take the queue before the rules, so that a command which the old rules allow cannot reach a new driver.
        let (queue, target) = (self.commands.lock().clone(), request.target().to_owned());
        let validated = match origin.identity.level {
            Permission::Write => self.validate(request),
            Permission::Read | Permission::None => Err(Forbidden.because("this needs a user with write access")),
        };
        match validated {
            Ok(action) => self.enqueue(&queue, action, origin, validity, reply),
            Err(error) => _ = reply.send(Answer { result: Err(self.refuse(&target, &origin, error)), since }),
        }
        // A pending command answers when it is dropped, so this fallback is never expected.
        answer.map(move |answer| {
            answer.unwrap_or_else(|_| Answer { result: Err(Unconfirmed.because("the result was lost")), since })
        })
    }

    /// Logs and counts a command that is refused before the queue.
    pub fn refuse(self: &Arc<Self>, target: &str, origin: &Origin, error: CommandError) -> CommandError {
        // The message stays out: it may quote a text that was meant for a display.
        let target: String = target.chars().take(100).collect();
        if self.may_log_refusal() {
            tracing::warn!(parent: None, device = %self.name(), %origin, ?target, "command refused: {}", error.kind.name());
        }
        self.count_command(error.kind.name());
        error
    }

    fn count_command(&self, result: &'static str) {
        *self.stats().commands.entry(result).or_default() += 1;
    }

    /// Whether `writable` lets anyone call the method, with some arguments or other.
    pub fn may_call(&self, method: &Method) -> bool {
        match method.guard {
            WritableName::OwnName => self.rules().writable.matches(method.name),
            WritableName::Point { prefix, .. } => {
                let is_target = |point: &Point| point.write.is_some() && point.name.starts_with(prefix);
                self.table().entries().iter().any(|entry| is_target(&entry.point))
            }
        }
    }

    fn enqueue(
        self: &Arc<Self>,
        queue: &mpsc::Sender<PendingCommand>,
        action: Action,
        origin: Origin,
        validity: Validity,
        reply: oneshot::Sender<Answer>,
    ) {
        let sent = AtomicBool::new(false);
        let command = PendingCommand { device: self.clone(), action, origin, validity, sent, reply: Some(reply) };
        if let Err(error) = command.check_sendable() {
            return command.answer(Err(error));
        }
        if let Err(TrySendError::Full(command)) = queue.try_send(command) {
            command
                .answer(Err(Busy.because(format!("{QUEUE_LENGTH} commands are waiting already: send fewer at once"))));
        }
    }

    fn validate(&self, request: Request) -> Result<Action, CommandError> {
        if self.rules().is_disabled {
            return Err(Offline.because("the device has `enabled = false`, so the command was not sent"));
        }
        match request {
            Request::Set { point, value } => {
                let (id, point, limits) = self.writable_point(&point)?;
                let value = checked(value, point.value_type, limits)?;
                Ok(Action::Set { id, point, value })
            }
            Request::Call { method, arguments } => {
                let method = self.method(&method)?;
                if matches!(method.guard, WritableName::OwnName) && !self.may_call(method) {
                    return Err(not_listed(method.name));
                }
                let arguments = checked_arguments(method, arguments)?;
                if let WritableName::Point { prefix, argument } = method.guard {
                    let rest = arguments.get(argument).and_then(Value::as_text).unwrap_or_default();
                    self.writable_point(&format!("{prefix}{rest}"))?;
                }
                Ok(Action::Call { method, arguments })
            }
        }
    }

    fn method(&self, name: &str) -> Result<&'static Method, CommandError> {
        let methods = self.profile().methods;
        methods.iter().find(|method| method.name.eq_ignore_ascii_case(name)).ok_or_else(|| {
            Unknown.because(format!(
                "there is no such method; the device has {}",
                name_list(methods.iter().map(|m| m.name))
            ))
        })
    }

    fn writable_point(&self, name: &str) -> Result<(PointId, Arc<Point>, Limits), CommandError> {
        let table = self.table();
        let is_listed = self.rules().writable.matches(name);
        match table.find(name).filter(|(_, entry)| entry.is_listed()) {
            Some((id, entry)) => match entry.point.write {
                Some(rule) => Ok((id, entry.point.clone(), rule.limits)),
                None if is_listed => Err(Denied.because(format!(
                    "{name} cannot be written: the device only reports it, or it is a setting that `writable` must name in full"
                ))),
                None => Err(not_listed(name)),
            },
            None if is_listed && !table.status().is_online() => Err(offline()),
            None => Err(Unknown.because("there is no such point; `fieldbridge probe` lists the device's points")),
        }
    }
}

fn not_listed(name: &str) -> CommandError {
    Denied.because(format!("{name} is not in the device's `writable` list: add it there to allow this"))
}

fn offline() -> CommandError {
    Offline.because("the device does not answer, so the command was not sent")
}

fn name_list(names: impl Iterator<Item = &'static str>) -> String {
    let names: Vec<_> = names.collect();
    if names.is_empty() { "none".to_owned() } else { names.join(", ") }
}

fn checked(input: Input, value_type: ValueType, limits: Limits) -> Result<Value, CommandError> {
    let kind = if input.is_whole_for(value_type) { OutOfRange } else { WrongType };
    let value = input.into_type(value_type).map_err(|hint| kind.because(hint))?;
    limits.check(&value).map_err(|hint| OutOfRange.because(hint))?;
    Ok(value)
}

fn checked_arguments(method: &Method, given: Vec<(String, Input)>) -> Result<Arguments, CommandError> {
    let mut arguments = Arguments::default();
    for (name, input) in given {
        let Some(argument) = method.arguments.iter().find(|known| known.name.eq_ignore_ascii_case(&name)) else {
            let known = name_list(method.arguments.iter().map(|known| known.name));
            let name = excerpt(&name, 40);
            return Err(WrongType.because(format!("{} has no argument {name}; it takes {known}", method.name)));
        };
        if arguments.get(argument.name).is_some() {
            return Err(WrongType.because(format!("`{}` is given twice", argument.name)));
        }
        let value = checked(input, argument.value_type, argument.limits)
            .map_err(|error| error.kind.because(format!("`{}`: {}", argument.name, error.message)))?;
        arguments.0.push((argument.name, value));
    }
    match method.arguments.iter().find(|argument| argument.required && arguments.get(argument.name).is_none()) {
        Some(missing) => Err(WrongType.because(format!("{} needs `{}`: {}", method.name, missing.name, missing.label))),
        None => Ok(arguments),
    }
}

/// A checked command on its way to the device. However it ends, its sender gets one result.
pub struct PendingCommand {
    device: Arc<Device>,
    action: Action,
    origin: Origin,
    validity: Validity,
    sent: AtomicBool,
    reply: Option<oneshot::Sender<Answer>>,
}

impl PendingCommand {
    pub fn action(&self) -> &Action {
        &self.action
    }

    /// To be called just before the first byte is written, on a connection that is already open.
    ///
    /// It succeeds only once, and only while the command may still be sent. From then on it may have had its effect.
    pub fn commit(&self) -> Result<(), CommandError> {
        self.check_sendable()?;
        if self.sent.swap(true, Ordering::Relaxed) {
            return Err(Unconfirmed.because("the command was sent once, and is never repeated"));
        }
        Ok(())
    }

    pub fn check_sendable(&self) -> Result<(), CommandError> {
        let Validity { since, expires, hung_up } = &self.validity;
        let age = self.device.clock().now().since(*since);
        let not_sent = |cause| Err(Busy.because(format!("{cause}, so the command was not sent")));
        if hung_up.is_cancelled() || self.reply.as_ref().is_none_or(oneshot::Sender::is_closed) {
            not_sent("its sender stopped waiting")
        } else if age > self.device.rules().timeout {
            not_sent("it may have waited for longer than the device's `timeout`")
        // By the age, so that setting our clock back does not extend the time.
        } else if expires.is_some_and(|expires| (*since + age).wall > expires) {
            not_sent("it has expired by the bridge's clock")
        } else if !self.device.status().is_online() {
            Err(offline())
        } else {
            Ok(())
        }
    }

    pub fn was_sent(&self) -> bool {
        self.sent.load(Ordering::Relaxed)
    }

    /// The result when the link has failed: `unconfirmed` if the command was sent, and `offline` if not.
    pub fn link_error(&self, cause: impl std::fmt::Display) -> CommandError {
        if self.was_sent() {
            Unconfirmed.because(format!("{cause}; the command was sent and may have happened"))
        } else {
            Offline.because(format!("{cause}; the command was not sent"))
        }
    }

    pub fn answer(self, result: CommandResult) {
        let since = self.device.clock().now();
        self.answer_with(Answer { result, since });
    }

    /// For a result that is already old when the driver gives it.
    pub fn answer_with(mut self, answer: Answer) {
        self.finish(answer);
    }

    fn finish(&mut self, Answer { result, since }: Answer) {
        let Some(reply) = self.reply.take() else { return };
        let (device, origin, action) = (self.device.name(), &self.origin, &self.action);
        match &result {
            Ok(_) => tracing::info!(parent: None, %device, %origin, "{action}: done"),
            Err(_) if !self.was_sent() && !self.device.may_log_refusal() => {}
            Err(CommandError { kind, message }) => {
                tracing::warn!(parent: None, %device, %origin, reason = ?message, "{action}: {}", kind.name());
            }
        }
        self.device.count_command(result.as_ref().map_or_else(|error| error.kind.name(), |_| "ok"));
        let _ = reply.send(Answer { result, since });
    }
}

impl Drop for PendingCommand {
    fn drop(&mut self) {
        if self.reply.is_some() {
            let result = Err(self.link_error("the bridge stopped serving the device"));
            self.finish(Answer { result, since: self.device.clock().now() });
        }
    }
}

#[cfg(test)]
mod tests;
