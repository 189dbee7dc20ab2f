//! FlowTec gas reports, as OpenSCADA uploads them.
//!
//! A report is the name of its object, then computers (`v001`), their nodes (`n1`), and a row for each hour of a node.
//! It may come bare, or in a multipart body, standard or OpenSCADA's. The boundary is taken from the body's first line.
//!
//! ```
//! use fieldbridge_codec::{Decode, flowtec::{Decoder, Item}};
//!
//! let report = "Mill-k010\r\n\r\nv001\r\n n1\r\n  03.02.25 4 Polnyj 120.5 300.0 6.000 11.5\r\n";
//! let mut values = Vec::new();
//! Decoder::new().decode_all(report.as_bytes(), |item| {
//!     if let Item::Row(row) = item {
//!         values.push((row.node.to_owned(), row.value));
//!     }
//! })?;
//! assert_eq!(values, [("v001/n1".to_owned(), 120.5)]);
//! # Ok::<(), fieldbridge_codec::Error>(())
//! ```

use jiff::civil::{Date, DateTime, Time};
use serde::Serialize;

use crate::scan::line::{Lines, Scanner};
use crate::scan::{Consumer, Fault, Reader};
use crate::{Decode, Error, ErrorKind, Progress, number};

/// RFC 2046 allows 70 characters. Any bound keeps the search in each line linear.
const MAX_BOUNDARY: usize = 256;
const MAX_DIGITS: usize = 9;

/// A part of an upload.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(tag = "item", rename_all = "snake_case")]
#[non_exhaustive]
pub enum Item<'a> {
    /// A report starts. The rows up to the next one are its own.
    #[non_exhaustive]
    Report {
        /// The name of the site that it is from.
        object: &'a str,
    },
    /// One hour of one node.
    Row(Row<'a>),
}

/// One hour of one node.
#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Row<'a> {
    /// Its line in the report, counted from 1.
    pub line: u32,
    /// The computer and its node, in lower case: `v001/n1`.
    pub node: &'a str,
    /// In the object's local time.
    pub hour: DateTime,
    /// The status word.
    pub status: &'a str,
    /// The fourth field.
    pub value: f64,
    /// Fields 5 to 7, whose meaning is not public.
    pub further: [f64; 3],
}

/// Reads one upload. Only [`Decode::finish`] tells that it is whole. Every error has its [line](Error::line).
#[derive(Debug, Default)]
pub struct Decoder {
    reader: Reader<Scanner>,
    upload: Upload,
}

impl Decoder {
    /// A decoder at the start of an upload.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Decode for Decoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        let progress = self.reader.feed(piece, &mut Feeding(&mut self.upload, sink));
        progress.map_err(|error| error.on_line(self.upload.report.line()))
    }

    fn finish(&mut self, mut sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        let end = self.reader.finish_stream(|rest| Ok(self.upload.end(rest, &mut sink)?));
        end.map_err(|error| error.on_line(self.upload.report.line()))
    }
}

struct Feeding<'a, F>(&'a mut Upload, F);

impl<F: FnMut(Item<'_>)> Consumer<Scanner> for Feeding<'_, F> {
    fn token(&mut self, _: &mut Scanner, token: &[u8]) -> Result<(), Fault> {
        Ok(self.0.take(token, &mut self.1)?)
    }
}

#[derive(Debug, Default, Clone, Copy, PartialEq)]
enum Stage {
    #[default]
    Start,
    Bare,
    PartHead,
    PartBody,
    Closed,
}

/// Takes the multipart wrapping off.
#[derive(Debug, Default)]
struct Upload {
    lines: Lines,
    stage: Stage,
    /// With its two dashes.
    boundary: String,
    /// The part is a file, and so cannot be a mere field of the form.
    is_file: bool,
    report: Report,
    has_report: bool,
}

impl Upload {
    fn take(&mut self, token: &[u8], sink: &mut impl FnMut(Item<'_>)) -> Result<(), ErrorKind> {
        let Some(text) = self.lines.text(token) else { return Ok(()) };
        // Windows starts a file with a byte order mark, DOS ends it with Ctrl-Z, and C with a NUL.
        let line = text.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{1a}' | '\0'));
        match self.stage {
            Stage::Start if line.starts_with("--") => {
                require((3..=MAX_BOUNDARY).contains(&line.len()), "a multipart boundary of 1 to 254 bytes")?;
                (self.boundary, self.stage) = (line.to_owned(), Stage::PartHead);
                self.report = Report::default();
            }
            Stage::Start | Stage::Bare => {
                self.stage = if line.is_empty() { self.stage } else { Stage::Bare };
                self.report.take(line, sink)?;
            }
            Stage::PartHead if line.is_empty() => self.stage = Stage::PartBody,
            Stage::PartHead => {
                require(line.contains([':', '=']), "a header of the part, or the empty line before the report")?;
                self.is_file |= line.to_ascii_lowercase().contains("filename");
            }
            Stage::PartBody => self.part_line(line, sink)?,
            Stage::Closed => {}
        }
        Ok(())
    }

    /// OpenSCADA puts no line break before a boundary, so one may end any line.
    fn part_line(&mut self, line: &str, sink: &mut impl FnMut(Item<'_>)) -> Result<(), ErrorKind> {
        let before = |line| str::strip_suffix(line, self.boundary.as_str());
        let (rest, next) = match (line.strip_suffix("--").and_then(before), before(line)) {
            (Some(rest), _) => (rest, Stage::Closed),
            (None, Some(rest)) => (rest, Stage::PartHead),
            (None, None) => return self.report.take(line, sink),
        };
        if !rest.is_empty() {
            self.report.take(rest.trim_end(), sink)?;
        }
        if self.is_file && !self.report.object.is_empty() {
            self.report.require_start()?;
        }
        self.has_report |= self.report.has_started();
        (self.stage, self.is_file, self.report) = (next, false, Report::default());
        Ok(())
    }

    fn end(&mut self, rest: &[u8], sink: &mut impl FnMut(Item<'_>)) -> Result<(), ErrorKind> {
        if !rest.is_empty() {
            self.take(rest, sink)?;
        }
        match self.stage {
            Stage::PartHead | Stage::PartBody => Err(ErrorKind::Truncated("the closing multipart boundary")),
            _ if self.has_report => Ok(()),
            _ => self.report.require_start(),
        }
    }
}

#[derive(Debug, Default)]
struct Report {
    lines_read: u32,
    object: String,
    computer: String,
    /// After its computer.
    node: String,
}

impl Report {
    /// The line that is being read.
    fn line(&self) -> u32 {
        self.lines_read.saturating_add(1)
    }

    fn has_started(&self) -> bool {
        !self.computer.is_empty()
    }

    fn require_start(&self) -> Result<(), ErrorKind> {
        let missing = if self.object.is_empty() { "a report" } else { COMPUTER };
        if self.has_started() { Ok(()) } else { Err(ErrorKind::Truncated(missing)) }
    }

    fn take(&mut self, line: &str, sink: &mut impl FnMut(Item<'_>)) -> Result<(), ErrorKind> {
        require(!line.contains(|c: char| c.is_control() && c != '\t'), "text in UTF-8 or Windows-1251")?;
        if line.is_empty() {
            // Empty lines and indents only please the eye.
        } else if self.object.is_empty() {
            self.object = line.to_owned();
        } else if is_numbered(line, ['v', 'V']) {
            if !self.has_started() {
                sink(Item::Report { object: &self.object });
            }
            self.computer = line.to_ascii_lowercase();
            self.node.clear();
        } else if is_numbered(line, ['n', 'N']) && self.has_started() {
            self.node = format!("{}/{}", self.computer, line.to_ascii_lowercase());
        } else {
            require(self.has_started(), COMPUTER)?;
            require(!self.node.is_empty(), "a node, such as `n1`")?;
            sink(Item::Row(self.row(line)?));
        }
        self.lines_read = self.line();
        Ok(())
    }

    fn row<'a>(&'a self, line: &'a str) -> Result<Row<'a>, ErrorKind> {
        let fields = &mut line.split_whitespace();
        let date = field(fields, date, "a date as dd.mm.yy, a node such as `n1`, or a computer such as `v001`")?;
        let hour = field(fields, |text| Time::new(digits(text, 2)?, 0, 0, 0).ok(), "an hour from 0 to 23 in field 2")?;
        let status = field(fields, Some, "a status word in field 3")?;
        let mut number = |expected| field(fields, number::decimal, expected);
        let value = number("a number in field 4")?;
        let further = [number("a number in field 5")?, number("a number in field 6")?, number("a number in field 7")?];
        require(fields.next().is_none(), "the end of the line after field 7")?;
        Ok(Row { line: self.line(), node: &self.node, hour: date.to_datetime(hour), status, value, further })
    }
}

const COMPUTER: &str = "a computer, such as `v001`, after the object's name";

fn require(holds: bool, expected: &'static str) -> Result<(), ErrorKind> {
    if holds { Ok(()) } else { Err(ErrorKind::Expected(expected)) }
}

fn field<'a, T>(
    fields: &mut impl Iterator<Item = &'a str>,
    read: impl FnOnce(&'a str) -> Option<T>,
    expected: &'static str,
) -> Result<T, ErrorKind> {
    fields.next().and_then(read).ok_or(ErrorKind::Expected(expected))
}

fn is_numbered(line: &str, letters: [char; 2]) -> bool {
    line.strip_prefix(letters).and_then(|number| digits::<u32>(number, MAX_DIGITS)).is_some()
}

fn digits<T: std::str::FromStr>(text: &str, most: usize) -> Option<T> {
    (text.len() <= most && text.bytes().all(|byte| byte.is_ascii_digit())).then(|| text.parse().ok())?
}

/// A year of two digits is in this century.
fn date(text: &str) -> Option<Date> {
    let (day, rest) = text.split_once('.')?;
    let (month, year) = rest.split_once('.')?;
    let year = match (year.len(), digits::<i16>(year, 4)?) {
        (2, year) => 2000 + year,
        (4, year @ 1970..) => year,
        _ => return None,
    };
    Date::new(year, digits(month, 2)?, digits(day, 2)?).ok()
}
