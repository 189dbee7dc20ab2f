//! The status stream: one JSON document in each server-sent event.

use super::{
    Decoder, Item,
    decoder::{Pass, Reply},
};
use crate::{
    Decode, Error, ErrorKind, Progress,
    scan::{
        Bom, Consumer, Fault, Reader, json,
        sse::{self, Line},
    },
};

/// Reads the stream at [`STATUS_PATH`](super::STATUS_PATH): an [`Item::Status`], then an [`Item::Change`] an event.
///
/// It is never [`Progress::Complete`]. [`Decode::finish`] succeeds between two events.
#[derive(Debug, Default)]
pub struct StreamDecoder {
    lines: Reader<sse::Scanner>,
    event: Event,
}

impl StreamDecoder {
    /// A decoder at the start of the stream.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Decode for StreamDecoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        let event = &mut self.event;
        let progress = self.lines.feed(piece, &mut Lines { event, piece, sink });
        event.reply.detach(piece);
        progress
    }

    /// A last event that lacks only its empty line is taken, since an editor trims that off a capture.
    fn finish(&mut self, sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        let lines = &mut Lines { event: &mut self.event, piece: &[], sink };
        self.lines.finish_stream(|last_line| {
            let started = lines.event.is_initial.is_some() || !matches!(last_line, [] | [b':', ..]);
            if !last_line.is_empty() {
                lines.line(Line::parse(last_line))?;
            }
            let outcome = if started && !lines.event.has_data {
                Err(ErrorKind::Truncated("the event's data"))
            } else {
                lines.dispatch()
            };
            outcome.map_err(|kind| Fault::from(kind).after(last_line.len()))
        })
    }
}

/// The event that is being read.
#[derive(Debug, Default)]
struct Event {
    /// `None` until it is given a type. The type of a change is not documented, so any will do.
    is_initial: Option<bool>,
    has_data: bool,
    data: Reader<json::Scanner>,
    reply: Reply,
    /// Whether any event so far has had data.
    any_dispatched: bool,
}

/// The stream, for the time of one piece.
struct Lines<'a, F> {
    event: &'a mut Event,
    piece: &'a [u8],
    sink: F,
}

impl<F: FnMut(Item<'_>)> Consumer<sse::Scanner> for Lines<'_, F> {
    fn token(&mut self, scanner: &mut sse::Scanner, token: &[u8]) -> Result<(), Fault> {
        self.line(scanner.token(token))
    }
}

impl<F: FnMut(Item<'_>)> Lines<'_, F> {
    fn line(&mut self, line: Line<'_>) -> Result<(), Fault> {
        match line {
            Line::Name(name) => {
                self.event.is_initial = Some(name.trim_ascii().eq_ignore_ascii_case(b"initialState"));
            }
            Line::Data { data, at } => {
                let before = self.event.data.size();
                self.data(data).map_err(|error| {
                    let within = error.offset().saturating_sub(before) as usize;
                    Fault::from(error.kind()).after(at + within.min(data.len()))
                })?;
            }
            Line::Dispatch => self.dispatch()?,
            Line::Other => {}
        }
        Ok(())
    }

    fn data(&mut self, line: &[u8]) -> Result<(), Error> {
        self.event.has_data |= !line.trim_ascii().is_empty();
        let (data, mut pass) = self.document();
        data.feed(line, &mut pass)?;
        match data.feed(b"\n", &mut pass)? {
            Progress::Complete => data.finish(&mut pass),
            Progress::NeedMore => Ok(()),
        }
    }

    fn dispatch(&mut self) -> Result<(), ErrorKind> {
        let whole = self.event.is_initial.take() == Some(true);
        if std::mem::take(&mut self.event.has_data) {
            let (data, mut pass) = self.document();
            data.finish(&mut pass).map_err(|error| error.kind())?;
            self.event.reply.conclude(self.piece, whole, &mut self.sink);
            self.event.any_dispatched = true;
        }
        self.event.data = Reader::default();
        self.event.reply.clear();
        Ok(())
    }

    fn document(&mut self) -> (&mut Reader<json::Scanner>, Pass<'_, &mut F>) {
        let Event { data, reply, .. } = &mut *self.event;
        (data, Pass { reply, piece: self.piece, sink: &mut self.sink, in_stream: true })
    }
}

/// Reads a capture that is either a reply, if it starts with `{`, or else the stream.
#[derive(Debug, Default)]
pub struct CaptureDecoder {
    bom: Bom,
    is_reply: Option<bool>,
    reply: Decoder,
    stream: StreamDecoder,
}

impl CaptureDecoder {
    /// A decoder at the start of a capture.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Decode for CaptureDecoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], mut sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        if self.is_reply.is_none() {
            self.is_reply = match self.bom.strip(piece) {
                Ok(text) => text.trim_ascii_start().first().map(|&first| first == b'{'),
                Err(_) => Some(true),
            };
        }
        match self.is_reply {
            Some(true) => self.reply.feed(piece, sink),
            Some(false) => self.stream.feed(piece, sink),
            None => {
                // Both must count the blanks. The one that is chosen repeats any error of its own.
                let _ = (self.reply.feed(piece, &mut sink), self.stream.feed(piece, &mut sink));
                Ok(Progress::NeedMore)
            }
        }
    }

    fn finish(&mut self, sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        if self.is_reply != Some(false) {
            return self.reply.finish(sink);
        }
        let outcome = self.stream.finish(sink);
        let Event { any_dispatched, is_initial, data, .. } = &self.stream.event;
        // Any text at all is a legal stream with no events, but it is far likelier to be the wrong file.
        if !any_dispatched && is_initial.is_none() && data.size() == 0 {
            return Err(Error::new(0, ErrorKind::Expected("a JSON reply or server-sent events")));
        }
        outcome
    }
}
