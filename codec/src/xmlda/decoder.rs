//! Walks the SOAP envelope, and has each part of the reply gathered and read.

use super::element::{Builder, Element};
use super::{Item, Operation};
use crate::scan::xml::{Event, Scanner};
use crate::scan::{Consumer, Fault, Reader};
use crate::{Decode, Error, ErrorKind, Progress};

const RESPONSE: &str = "an OPC XML-DA response or a SOAP fault";

/// Reads one reply to any request, or a fault. It holds one item at a time.
#[derive(Debug, Default)]
pub struct Decoder {
    reader: Reader<Scanner>,
    walk: Walk,
}

impl Decoder {
    /// A decoder at the start of a reply.
    pub fn new() -> Self {
        Self::default()
    }
}

impl Decode for Decoder {
    type Item<'a> = Item;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item)) -> Result<Progress, Error> {
        self.reader.feed(piece, &mut Walking { walk: &mut self.walk, sink })
    }

    fn finish(&mut self, sink: impl FnMut(Item)) -> Result<(), Error> {
        self.reader.finish(&mut Walking { walk: &mut self.walk, sink })
    }
}

struct Walking<'a, F> {
    walk: &'a mut Walk,
    sink: F,
}

impl<F: FnMut(Item)> Consumer<Scanner> for Walking<'_, F> {
    fn token(&mut self, scanner: &mut Scanner, token: &[u8]) -> Result<(), Fault> {
        scanner.token(token, |event| self.walk.take(event, &mut self.sink))
    }
}

/// The innermost open element of those that are too large to gather.
#[derive(Debug, Default, Clone, Copy, PartialEq)]
enum Level {
    #[default]
    Outside,
    Envelope,
    Body,
    Response,
    List,
}

#[derive(Debug, Default)]
struct Walk {
    level: Level,
    /// The response, while its attributes are being read.
    opening: Option<(Operation, Element)>,
    part: Builder,
    has_answer: bool,
}

impl Walk {
    fn take(&mut self, event: Event<'_>, sink: &mut impl FnMut(Item)) -> Result<(), ErrorKind> {
        if self.part.is_busy() {
            // A header is gathered only to be passed over.
            let part = self.part.take(event).filter(|_| self.level != Level::Envelope);
            part.as_ref().and_then(Item::of).into_iter().for_each(sink);
            return Ok(());
        }
        match event {
            Event::Start(name) => self.enter(name)?,
            Event::Attribute { name, value } => self.opening.iter_mut().for_each(|(_, it)| it.set(name, value)),
            Event::Content => self.opening.take().iter().for_each(|(operation, it)| sink(Item::reply(*operation, it))),
            Event::Text(_) => {}
            Event::End => {
                self.level = match self.level {
                    Level::List => Level::Response,
                    Level::Response => Level::Body,
                    _ if !self.has_answer => return Err(ErrorKind::Expected(RESPONSE)),
                    Level::Body => Level::Envelope,
                    Level::Envelope | Level::Outside => Level::Outside,
                }
            }
        }
        Ok(())
    }

    fn enter(&mut self, name: &str) -> Result<(), ErrorKind> {
        let is = |wanted: &str| name.eq_ignore_ascii_case(wanted);
        match self.level {
            Level::Outside if is("Envelope") => self.level = Level::Envelope,
            Level::Outside => return Err(ErrorKind::Expected("a SOAP envelope")),
            Level::Envelope if is("Body") => self.level = Level::Body,
            Level::Body if self.has_answer => return Err(ErrorKind::Expected("the end of the SOAP body")),
            Level::Body if !is("Fault") => {
                let response = Element::named(name);
                let operation = Operation::answered_by(&response).ok_or(ErrorKind::Expected(RESPONSE))?;
                (self.level, self.opening, self.has_answer) = (Level::Response, Some((operation, response)), true);
            }
            Level::Response if is("RItemList") => self.level = Level::List,
            level => {
                self.has_answer |= level == Level::Body;
                self.part.take(Event::Start(name));
            }
        }
        Ok(())
    }
}
