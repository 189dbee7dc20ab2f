//! From XML events to items.

use jiff::civil::DateTime;

use super::{Archive, Item, Pipe, Response, Tag, item::RawTag, plain};
use crate::{
    Decode, Error,
    ErrorKind::{self, Expected},
    Progress, number,
    scan::{
        Consumer, Cursor, Fault, Miss, Reader, Run, Slot, Stretch, lookup,
        xml::{Event, Scanner},
    },
    time,
};

/// Reads one reply to any of the commands.
#[derive(Debug)]
pub struct Decoder {
    reader: Reader<Scanner>,
    reply: Reply,
}

impl Decoder {
    /// A decoder at the start of a reply.
    pub fn new() -> Self {
        // The reply to `GetDescription` is documented with no end tag for its list.
        let scanner = Scanner::allowing_unclosed("TagList");
        Self { reader: Reader::new(scanner), reply: Reply::default() }
    }

    /// Leaves all the work to the general grammar, for tests that compare the two.
    #[doc(hidden)]
    pub fn without_fast_path(mut self) -> Self {
        self.reader.turn_fast_path_off();
        self
    }

    /// The kind of this reply, once its start has been read. A complete reply always has one.
    pub fn response(&self) -> Option<Response> {
        self.reply.response
    }
}

impl Default for Decoder {
    fn default() -> Self {
        Self::new()
    }
}

impl Decode for Decoder {
    type Item<'a> = Item<'a>;

    fn feed(&mut self, piece: &[u8], sink: impl FnMut(Item<'_>)) -> Result<Progress, Error> {
        let mut pass = Pass { reply: &mut self.reply, piece, sink, took_token: false };
        let progress = self.reader.feed(piece, &mut pass);
        if pass.took_token {
            self.reply.fields.iter_mut().for_each(|slot| slot.detach(piece));
        }
        progress
    }

    fn finish(&mut self, sink: impl FnMut(Item<'_>)) -> Result<(), Error> {
        let reply = &mut self.reply;
        self.reader.finish(&mut Pass { reply, piece: &[], sink, took_token: false })
    }
}

/// What an open element is to the protocol.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Node {
    Root,
    Response,
    PipeList,
    Pipe,
    TagList,
    Tag,
    /// A child of a tag, whose text goes to this field.
    TagPart(Field),
    Archive,
    ArchiveItems,
    ArchiveValue,
    Unknown,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Field {
    Name,
    Comment,
    Measure,
    Header,
    Time,
    Text,
    Code,
    Pipe,
    Begin,
    End,
    Next,
    Record,
}

/// What [`plain::PIPE_ELEMENTS`] are to the protocol.
const PIPE_NODES: [Node; 2] = [Node::Pipe, Node::TagList];

const FIELDS: usize = Field::Record as usize + 1;

const RESPONSES: &[(&str, Response)] = &[
    ("GetTagsValuesResponse", Response::TagValues),
    ("GetCurrentPipeValuesResponse", Response::Pipes),
    ("GetArchivesResponse", Response::Archives),
    ("GetCommonResponse", Response::Common),
    ("GetDescriptionResponse", Response::Description),
    // The names that the commands would suggest, should a firmware use them.
    ("GetTagValuesResponse", Response::TagValues),
    ("GetPipeChartResponse", Response::Pipes),
];

impl Node {
    fn children(self) -> &'static [(&'static str, Self)] {
        match self {
            Self::Response => &[
                ("TagList", Self::TagList),
                ("PipeList", Self::PipeList),
                ("ArchData", Self::Archive),
                ("ArchItems", Self::ArchiveItems),
                ("Tags", Self::Tag),
            ],
            Self::PipeList => &[("Pipes", Self::Pipe)],
            Self::Pipe => &[("TagList", Self::TagList), ("Tags", Self::Tag)],
            Self::TagList => &[("Tags", Self::Tag)],
            Self::Tag => &[("Value", Self::TagPart(Field::Text)), ("ValueInt", Self::TagPart(Field::Code))],
            Self::Archive => &[("ArchItems", Self::ArchiveItems)],
            Self::ArchiveItems => &[("Value", Self::ArchiveValue)],
            _ => &[],
        }
    }

    fn attributes(self) -> &'static [(&'static str, Field)] {
        match self {
            Self::Pipe => &[("PipeNumber", Field::Pipe)],
            Self::Tag => &[
                ("TagName", Field::Name),
                ("Comment", Field::Comment),
                ("Measure", Field::Measure),
                ("TimeStamp", Field::Time),
                ("Header", Field::Header),
            ],
            Self::Archive => &[
                ("PipeNumber", Field::Pipe),
                ("BeginTime", Field::Begin),
                ("EndTime", Field::End),
                ("NextTime", Field::Next),
                ("RecordTime", Field::Record),
            ],
            Self::ArchiveValue => &[
                ("Index", Field::Name),
                ("Comment", Field::Comment),
                ("Measure", Field::Measure),
                ("Header", Field::Header),
            ],
            _ => &[],
        }
    }

    fn text_field(self) -> Option<Field> {
        match self {
            Self::TagPart(field) => Some(field),
            Self::ArchiveValue => Some(Field::Text),
            _ => None,
        }
    }
}

#[derive(Debug, Default)]
struct Reply {
    open: Vec<Node>,
    response: Option<Response>,
    pipe: Option<Pipe>,
    pipe_has_tags: bool,
    fields: [Slot; FIELDS],
}

/// A reply, for the time of one piece.
struct Pass<'a, F> {
    reply: &'a mut Reply,
    piece: &'a [u8],
    sink: F,
    /// Only a token can leave a field pointing into the piece: the fast path fills none.
    took_token: bool,
}

impl<F: FnMut(Item<'_>)> Consumer<Scanner> for Pass<'_, F> {
    const PLAIN: bool = true;

    fn plain(&mut self, scanner: &mut Scanner, stretch: Stretch<'_>) -> Run {
        stretch.take(|cursor| self.plain_item(scanner, cursor))
    }

    fn token(&mut self, scanner: &mut Scanner, token: &[u8]) -> Result<(), Fault> {
        self.took_token = true;
        scanner.token(token, |event| self.event(event))
    }
}

impl<F: FnMut(Item<'_>)> Pass<'_, F> {
    /// A tag, or the start or the end of a pipe.
    #[inline(always)]
    fn plain_item(&mut self, scanner: &mut Scanner, cursor: &mut Cursor<'_>) -> Result<(), Miss> {
        let reply = &mut *self.reply;
        match reply.open.last() {
            Some(Node::TagList) => match plain::tag(cursor)?.map(|raw| Tag::new(reply.pipe, raw)) {
                Some(Tag { name: "", .. }) => return Err(Miss::Unusual),
                Some(tag) => {
                    reply.pipe_has_tags = true;
                    (self.sink)(Item::Tag(tag));
                }
                None if reply.pipe_has_tags && reply.open.ends_with(&PIPE_NODES) => {
                    plain::pipe_end(cursor)?;
                    scanner.leave(plain::PIPE_ELEMENTS)?;
                    reply.open.truncate(reply.open.len() - PIPE_NODES.len());
                    reply.pipe = None;
                }
                None => return Err(Miss::Unusual),
            },
            Some(Node::PipeList) => {
                (reply.pipe, reply.pipe_has_tags) = (Some(plain::pipe_start(cursor)?), false);
                scanner.enter(plain::PIPE_ELEMENTS);
                reply.open.extend(PIPE_NODES);
            }
            _ => return Err(Miss::Unusual),
        }
        Ok(())
    }

    fn event(&mut self, event: Event<'_>) -> Result<(), ErrorKind> {
        let (reply, piece) = (&mut *self.reply, self.piece);
        match (event, reply.open.last().copied()) {
            (Event::Start(name), parent) => reply.start(name, parent)?,
            (Event::Attribute { name, value }, Some(node)) => {
                if let Some(field) = lookup(node.attributes(), name) {
                    reply.vacant(field)?.set(value, piece);
                }
            }
            (Event::Content, Some(Node::Pipe)) => {
                reply.pipe = Some(reply.pipe_number(piece)?.ok_or(Expected("a PipeNumber"))?);
                reply.pipe_has_tags = false;
            }
            (Event::Content, Some(Node::Archive)) => {
                let archive = reply.archive(piece)?;
                reply.pipe = archive.pipe;
                (self.sink)(Item::Archive(archive));
            }
            (Event::Text(text), Some(node)) => {
                if let Some(field) = node.text_field() {
                    reply.fields[field as usize].append(text, piece)?;
                }
            }
            (Event::End, _) => self.end()?,
            _ => {}
        }
        Ok(())
    }

    fn end(&mut self) -> Result<(), ErrorKind> {
        let reply = &mut *self.reply;
        match reply.open.pop() {
            Some(Node::Tag) => {
                reply.pipe_has_tags = true;
                (self.sink)(Item::Tag(reply.tag(self.piece, "a TagName")?));
            }
            Some(Node::ArchiveValue) => {
                (self.sink)(Item::ArchiveValue(reply.tag(self.piece, "an Index")?));
            }
            Some(Node::Pipe) => {
                if let Some(pipe) = reply.pipe.take().filter(|_| !reply.pipe_has_tags) {
                    (self.sink)(Item::EmptyPipe { pipe });
                }
            }
            Some(Node::Root) if reply.response.is_none() => {
                return Err(Expected("the response to an XMLio command"));
            }
            _ => {}
        }
        Ok(())
    }
}

impl Reply {
    fn start(&mut self, name: &str, parent: Option<Node>) -> Result<(), ErrorKind> {
        let node = match parent {
            None if name.eq_ignore_ascii_case("UVPinfo") => Node::Root,
            None => return Err(Expected("<UVPinfo>")),
            Some(Node::Root) => lookup(RESPONSES, name).map_or(Node::Unknown, |response| {
                self.response = Some(response);
                self.pipe = None;
                Node::Response
            }),
            Some(parent) if parent.text_field().is_some() => {
                return Err(Expected("text alone inside a value"));
            }
            Some(parent) => lookup(parent.children(), name).unwrap_or(Node::Unknown),
        };
        if !node.attributes().is_empty() {
            self.fields.iter_mut().for_each(Slot::clear);
        }
        if let Some(field) = node.text_field() {
            self.vacant(field)?.set("", &[]);
        }
        self.open.push(node);
        Ok(())
    }

    fn vacant(&mut self, field: Field) -> Result<&mut Slot, ErrorKind> {
        let slot = &mut self.fields[field as usize];
        if slot.is_filled() {
            return Err(Expected("each attribute and value only once"));
        }
        Ok(slot)
    }

    fn get<'a>(&'a self, field: Field, piece: &'a [u8]) -> Option<&'a str> {
        self.fields[field as usize].get(piece)
    }

    fn tag<'a>(&'a self, piece: &'a [u8], name: &'static str) -> Result<Tag<'a>, ErrorKind> {
        let get = |field| self.get(field, piece);
        let raw = RawTag {
            name: get(Field::Name).filter(|name| !name.trim().is_empty()).ok_or(Expected(name))?,
            comment: get(Field::Comment),
            measure: get(Field::Measure),
            header: get(Field::Header),
            time: get(Field::Time).and_then(time::date_time),
            text: get(Field::Text).unwrap_or_default(),
            number: None,
            code: get(Field::Code),
        };
        Ok(Tag::new(self.pipe, raw))
    }

    fn pipe_number(&self, piece: &[u8]) -> Result<Option<Pipe>, ErrorKind> {
        let pipe = |text| Pipe::new(number::integer(text)?).ok();
        let checked = |text| pipe(text).ok_or(Expected("a PipeNumber from 1 to 14"));
        self.get(Field::Pipe, piece).map(checked).transpose()
    }

    /// A time that cannot be read is an error: left out, it would pass for a hole or for the archive's end.
    fn archive(&self, piece: &[u8]) -> Result<Archive, ErrorKind> {
        let time = |field| -> Result<Option<DateTime>, ErrorKind> {
            let text = self.get(field, piece).filter(|text| !text.trim().is_empty());
            let expected = Expected("archive times such as 2024-03-09T08:00:00");
            text.map(|text| time::date_time(text).ok_or(expected)).transpose()
        };
        Ok(Archive {
            pipe: self.pipe_number(piece)?,
            begin: time(Field::Begin)?,
            end: time(Field::End)?,
            next: time(Field::Next)?,
            record: time(Field::Record)?,
        })
    }
}
