//! The six commands.

use std::fmt;

use jiff::civil::DateTime;
use serde::Serialize;

use super::Response;
use crate::InvalidRequest;

/// The number of a pipe, from 1 to [`Pipe::MAX`].
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize)]
pub struct Pipe(u8);

impl Pipe {
    /// How many pipes a device can have.
    pub const MAX: u8 = 14;

    /// Checks a pipe's number.
    pub fn new(number: u8) -> Result<Self, InvalidRequest> {
        let valid = (1..=Self::MAX).contains(&number);
        InvalidRequest::unless(valid, "a pipe's number", format_args!("from 1 to {}", Self::MAX))?;
        Ok(Self(number))
    }

    /// Every pipe, in order.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        (1..=Self::MAX).map(Self)
    }

    /// The number.
    pub fn get(self) -> u8 {
        self.0
    }
}

impl fmt::Display for Pipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// What a reply is to carry besides values. Join them with `|`. A command leaves out those that it does not have.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
pub struct Options(u8);

impl Options {
    /// Values alone.
    pub const NONE: Self = Self(0);
    /// Descriptions.
    pub const COMMENT: Self = Self(1);
    /// Units.
    pub const MEASURE: Self = Self(2);
    /// The time of each value.
    pub const TIME: Self = Self(4);
    /// Current pipe values in standard units.
    pub const STANDARD_UNITS: Self = Self(8);
    /// The column headings of the device's printouts.
    pub const HEADER: Self = Self(16);
    /// Archive values in the units of the pipe's printout. The device wants `HEADER` with it, so that is included.
    pub const USER_UNITS: Self = Self(32 | Self::HEADER.0);
    /// Descriptions, units and times.
    pub const FULL: Self = Self(Self::COMMENT.0 | Self::MEASURE.0 | Self::TIME.0);

    /// The `Options` element of a command that has `own` options besides descriptions and units.
    fn element(self, own: Self, more_attributes: &str) -> String {
        let chosen = self.0 & (Self::COMMENT | Self::MEASURE | own).0;
        let attributes: String = [
            (Self::COMMENT, r#" ReturnComment="1""#),
            (Self::MEASURE, r#" ReturnMeasure="1""#),
            (Self::TIME, r#" ReturnTime="1""#),
            (Self::STANDARD_UNITS, r#" StdMeasure="1""#),
            (Self::HEADER, r#" ReturnHeader="1""#),
            (Self::USER_UNITS, r#" UserMeasure="1""#),
        ]
        .into_iter()
        .filter_map(|(option, attribute)| (chosen & option.0 == option.0).then_some(attribute))
        .collect();
        format!("<Options{attributes}{more_attributes} />")
    }
}

impl std::ops::BitOr for Options {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A command to the flow computer.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Request {
    command: &'static str,
    content: String,
    response: Response,
}

impl Request {
    /// `GetTagValues`: the current values of the named tags.
    pub fn tag_values(
        names: impl IntoIterator<Item = impl AsRef<str>>,
        options: Options,
    ) -> Result<Self, InvalidRequest> {
        let mut content = options.element(Options::TIME, "") + "<TagList>";
        for name in names {
            let name = name.as_ref();
            let valid = !name.is_empty() && name.bytes().all(|b| b.is_ascii_alphanumeric() || b == b'_');
            InvalidRequest::unless(valid, "a tag's name", "Latin letters, digits and `_`")?;
            content.extend([r#"<Tags TagName=""#, name, r#"" />"#]);
        }
        Ok(Self::new("GetTagValues", content + "</TagList>", Response::TagValues))
    }

    /// `GetCurrentPipeValues`: all that is computed for the pipes.
    pub fn current_pipe_values(pipes: impl IntoIterator<Item = Pipe>, options: Options) -> Self {
        let options = options.element(Options::TIME | Options::STANDARD_UNITS, "");
        Self::new("GetCurrentPipeValues", pipe_list(&options, pipes), Response::Pipes)
    }

    /// `GetPipeChart`: the settings of the pipes and of their inputs.
    pub fn pipe_chart(pipes: impl IntoIterator<Item = Pipe>, options: Options) -> Self {
        let options = options.element(Options::NONE, "");
        Self::new("GetPipeChart", pipe_list(&options, pipes), Response::Pipes)
    }

    /// `GetCommon`: the properties of the measured media.
    pub fn common(options: Options) -> Self {
        Self::new("GetCommon", options.element(Options::NONE, ""), Response::Common)
    }

    /// `GetDescription`: the site, the serial number and the firmware version.
    pub fn description(options: Options) -> Self {
        let options = options.element(Options::TIME | Options::HEADER, "");
        Self::new("GetDescription", options, Response::Description)
    }

    /// `GetArchives`: one record that sums the span from `start` to `stop`.
    pub fn archive(pipe: Pipe, start: DateTime, stop: DateTime, options: Options) -> Result<Self, InvalidRequest> {
        InvalidRequest::unless(start < stop, "an archive span's end", "after its start")?;
        let times = format!(r#" StartTime="{start:.3}" StopTime="{stop:.3}""#);
        Ok(Self::archives(pipe, &times, options))
    }

    /// `GetArchives` with no end: what the integrators held at a moment.
    pub fn archive_snapshot(pipe: Pipe, at: DateTime, options: Options) -> Self {
        Self::archives(pipe, &format!(r#" StartTime="{at:.3}""#), options)
    }

    /// The command's name on the wire.
    pub fn name(&self) -> &'static str {
        self.command
    }

    /// The kind of reply that answers this. Compare it with [`Decoder::response`](super::Decoder::response).
    pub fn response(&self) -> Response {
        self.response
    }

    /// The body to post.
    pub fn encode(&self) -> Vec<u8> {
        let Self { command, content, .. } = self;
        format!("<UVPinfo><{command}>{content}</{command}></UVPinfo>").into_bytes()
    }

    fn new(command: &'static str, content: String, response: Response) -> Self {
        Self { command, content, response }
    }

    fn archives(pipe: Pipe, times: &str, options: Options) -> Self {
        let options = options.element(Options::USER_UNITS, &format!(r#"{times} PipeNumber="{pipe}""#));
        Self::new("GetArchives", options, Response::Archives)
    }
}

fn pipe_list(options: &str, pipes: impl IntoIterator<Item = Pipe>) -> String {
    let pipes: String = pipes.into_iter().map(|pipe| format!(r#"<Pipes PipeNumber="{pipe}" />"#)).collect();
    format!("<PipeList>{options}{pipes}</PipeList>")
}
