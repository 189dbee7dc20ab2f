//! JSON, as a series of events. A document is one object.

use std::{borrow::Cow, mem};

use nom::{
    IResult, Parser,
    branch::alt,
    bytes::complete::{tag, take_while_m_n},
    character::complete::{char, digit0, digit1, one_of},
    combinator::{all_consuming, opt, recognize, verify},
    sequence::preceded,
};

use super::{Cursor, Fault, Miss, Run, Stretch, Syntax, free_text::FreeText, is_blank, padding, text::Charset};
use crate::{ErrorKind, Limit};

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event<'a> {
    Open(Container),
    Close,
    Key(&'a str),
    /// A string, a number, `true` or `false`. Devices put numbers in quotes as they please, so these are not told apart.
    Scalar(&'a str),
    Null,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Container {
    Object,
    Array,
}

/// Departures from JSON that a protocol may allow.
#[derive(Debug, Default, Clone, Copy)]
pub(crate) struct Quirks {
    /// `{"v":2,5"}` is `{"v":"2,5"}`.
    pub(crate) lost_opening_quote: bool,
    /// In the outermost object, `"k":[1],[2]` gives two arrays after one key.
    pub(crate) split_list: bool,
}

/// What the grammar allows next.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Next {
    #[default]
    Document,
    FirstKey,
    Key,
    Colon,
    FirstElement,
    Value,
    Separator,
    Nothing,
}

/// How far the current token has got.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Within {
    #[default]
    Nothing,
    String,
    Escape,
    Bare,
    /// The comma is either a decimal one or a separator. The next byte tells.
    BareComma,
    /// It lasts for all the tokens of the text.
    FreeText,
}

#[derive(Debug, Default)]
pub(crate) struct Scanner {
    quirks: Quirks,
    within: Within,
    next: Next,
    depth: usize,
    /// One bit for each open container, the innermost lowest; set for an array.
    arrays: u64,
    after_array: bool,
    charset: Charset,
    /// Whether the value that comes next may be unescaped.
    expects_free_text: bool,
    free_text: FreeText,
}

impl Syntax for Scanner {
    fn token_end(&mut self, bytes: &[u8]) -> Option<usize> {
        if self.within == Within::FreeText {
            return self.free_text.token_end(bytes);
        }
        let mut at = 0;
        let end = loop {
            let byte = *bytes.get(at)?;
            at += 1;
            self.within = match (self.within, byte) {
                (Within::Nothing, _) if self.is_padding(byte) => {
                    break padding(bytes, |byte| self.is_padding(byte));
                }
                (Within::Nothing, b'"') if self.depth > 0 && !self.starts_free_text() => Within::String,
                (Within::Nothing, _) if is_bare(byte) && self.wants_value() => Within::Bare,
                (Within::Nothing | Within::FreeText, _) | (Within::String, b'"') => break at,
                (Within::String, b'\\') => Within::Escape,
                (Within::String | Within::Escape, _) => {
                    self.within = Within::String;
                    at += memchr::memchr2(b'"', b'\\', bytes.get(at..)?)?;
                    Within::String
                }
                (Within::Bare, b'"') if self.quote_may_be_lost() => break at,
                (Within::Bare, b',') if self.quote_may_be_lost() => Within::BareComma,
                (Within::Bare, _) if is_bare(byte) => Within::Bare,
                (Within::BareComma, b'0'..=b'9') => Within::Bare,
                (Within::Bare | Within::BareComma, _) => break at - 1,
            };
        };
        self.within = Within::Nothing;
        Some(end)
    }

    fn take_lookahead(&mut self) -> usize {
        self.free_text.take_lookahead()
    }

    fn ends_with_input(&mut self) -> bool {
        self.within == Within::FreeText && self.free_text.ends_with_input()
    }

    fn is_complete(&self) -> bool {
        self.next == Next::Nothing
    }

    fn charset(&self) -> Charset {
        self.charset
    }

    fn expected(&self) -> &'static str {
        match self.next {
            _ if matches!(self.within, Within::String | Within::Escape | Within::FreeText) => "a closing quote",
            Next::Document => "`{`, the start of a JSON object",
            Next::FirstKey => "a key in quotes or `}`",
            Next::Key => "a key in quotes",
            Next::Colon => "`:`",
            Next::FirstElement => "a value or `]`",
            Next::Value => "a value",
            Next::Separator if self.in_array() => "`,` or `]`",
            Next::Separator => "`,` or `}`",
            Next::Nothing => "nothing after the reply's last brace",
        }
    }
}

impl Scanner {
    pub(crate) fn new(quirks: Quirks) -> Self {
        Self { quirks, ..Self::default() }
    }

    /// Lets the value of the key just read be a text that the device has failed to escape. The object must be in a list.
    pub(crate) fn expect_free_text(&mut self, may_be_last: bool) {
        self.expects_free_text = true;
        self.free_text.may_be_last = may_be_last;
    }

    /// The same for an object anywhere, which must be known to have ended as soon as its brace arrives.
    pub(crate) fn expect_free_text_to_brace(&mut self) {
        self.expects_free_text = true;
        self.free_text.ends_at_brace = true;
    }

    /// Reads one token. `handle` gets each event with the number of containers around it; a container's own
    /// `Open` and `Close` are outside it.
    pub(crate) fn token(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(usize, Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<(), Fault> {
        if self.within == Within::FreeText {
            return self.free_text_token(token, handle);
        }
        let split_list = self.quirks.split_list && self.after_array && self.depth == 1;
        self.next = match (token, self.next) {
            ([byte, ..], next) if self.is_padding(*byte) => next,
            (b"{", next) if next == Next::Document || self.wants_value() => self.open(Container::Object, handle)?,
            (b"[", next) if self.wants_value() || (split_list && next == Next::Key) => {
                self.open(Container::Array, handle)?
            }
            (b"}", Next::FirstKey | Next::Separator) if !self.in_array() => self.close(handle)?,
            (b"]", Next::FirstElement | Next::Separator) if self.in_array() => self.close(handle)?,
            (b"\"", Next::Value) => {
                self.within = Within::FreeText;
                Next::Value
            }
            (b":", Next::Colon) => Next::Value,
            (b",", Next::Separator) if self.in_array() => Next::Value,
            (b",", Next::Separator) => Next::Key,
            ([b'"', body @ .., b'"'], Next::FirstKey | Next::Key) => {
                self.after_array = false;
                self.expects_free_text = false;
                handle(self.depth, Event::Key(&self.string(body)?))?;
                Next::Colon
            }
            ([b'"', body @ .., b'"'], Next::FirstElement | Next::Value) => {
                handle(self.depth, Event::Scalar(&self.string(body)?))?;
                Next::Separator
            }
            ([byte, ..], Next::FirstElement | Next::Value) if is_bare(*byte) => self.bare(token, handle)?,
            _ => return Err(ErrorKind::Expected(self.expected()).into()),
        };
        Ok(())
    }

    /// Runs a fast path on the next elements of the current array.
    #[inline]
    pub(crate) fn plain_elements<'a>(
        &mut self,
        stretch: Stretch<'a>,
        mut element: impl FnMut(&mut Cursor<'a>) -> Result<(), Miss>,
    ) -> Run {
        stretch.take(|cursor| {
            if self.next == Next::Separator {
                cursor.require(b",")?;
            }
            element(cursor)?;
            self.next = Next::Separator;
            Ok(())
        })
    }

    fn open(
        &mut self,
        container: Container,
        mut handle: impl FnMut(usize, Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<Next, ErrorKind> {
        if self.depth == Limit::Depth.max() {
            return Err(ErrorKind::Limit(Limit::Depth));
        }
        handle(self.depth, Event::Open(container))?;
        self.depth += 1;
        self.arrays = self.arrays << 1 | u64::from(container == Container::Array);
        Ok(if self.in_array() { Next::FirstElement } else { Next::FirstKey })
    }

    fn close(&mut self, mut handle: impl FnMut(usize, Event<'_>) -> Result<(), ErrorKind>) -> Result<Next, ErrorKind> {
        self.after_array = self.in_array();
        self.depth -= 1;
        self.arrays >>= 1;
        handle(self.depth, Event::Close)?;
        Ok(if self.depth == 0 { Next::Nothing } else { Next::Separator })
    }

    fn bare(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(usize, Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<Next, Fault> {
        let (text, next) = match token {
            [text @ .., b'"'] => (text, Next::Separator),
            [text @ .., b','] => (literal(text)?, Next::Key),
            text => (literal(text)?, Next::Separator),
        };
        match text {
            b"null" => handle(self.depth, Event::Null)?,
            _ => handle(self.depth, Event::Scalar(&self.charset.decode(text)))?,
        }
        Ok(next)
    }

    fn starts_free_text(&self) -> bool {
        self.expects_free_text && self.next == Next::Value && !self.in_array()
    }

    fn free_text_token(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(usize, Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<(), Fault> {
        let Some(mut body) = self.free_text.push(token)? else { return Ok(()) };
        let mut whole = mem::take(&mut self.free_text.start);
        let has_bare_quote = whole.first() == Some(&b'"') || whole.windows(2).any(|it| it[0] != b'\\' && it[1] == b'"');
        if !whole.is_empty() {
            whole.extend_from_slice(body);
            body = &whole;
        }
        // A text that is not valid was not escaped at all, so its backslashes stand for themselves.
        let unescaped = if has_bare_quote { None } else { self.string(body).ok() };
        handle(self.depth, Event::Scalar(&unescaped.unwrap_or_else(|| self.charset.decode(body))))?;
        whole.clear();
        self.free_text.start = whole;
        self.within = Within::Nothing;
        self.next = Next::Separator;
        Ok(())
    }

    /// The text between a string's quotes. Raw control characters are let through, as they leave no doubt.
    fn string<'a>(&mut self, body: &'a [u8]) -> Result<Cow<'a, str>, Fault> {
        let whole = self.charset.decode(body);
        if !body.contains(&b'\\') {
            return Ok(whole);
        }
        let mut text = String::with_capacity(whole.len());
        let mut rest = body;
        while let Some(at) = memchr::memchr(b'\\', rest) {
            let (plain, escaped) = rest.split_at(at);
            let (after, character) =
                escape(escaped).map_err(|_| Fault::expected("a JSON escape", body, escaped).after(1))?;
            text.push_str(&self.charset.decode(plain));
            text.push(character);
            rest = after;
        }
        text.push_str(&self.charset.decode(rest));
        Ok(Cow::Owned(text))
    }

    fn in_array(&self) -> bool {
        self.arrays & 1 == 1
    }

    fn wants_value(&self) -> bool {
        matches!(self.next, Next::FirstElement | Next::Value)
    }

    fn quote_may_be_lost(&self) -> bool {
        self.quirks.lost_opening_quote && !self.in_array()
    }

    /// Programs in C may send a string's terminator too.
    fn is_padding(&self, byte: u8) -> bool {
        is_blank(byte) || (byte == 0 && self.is_complete())
    }
}

/// The fast path for an object that has only `keys`, with strings and whole numbers for values.
#[inline(always)]
pub(crate) fn plain_object<'a, const N: usize>(
    cursor: &mut Cursor<'a>,
    keys: &[&str],
) -> Result<[Option<&'a str>; N], Miss> {
    let mut values = [None; N];
    cursor.require_after_blanks(b"{")?;
    loop {
        cursor.require_after_blanks(b"\"")?;
        let Some(place @ None) = values.get_mut(plain_key(cursor, keys)?) else {
            return Err(Miss::Unusual);
        };
        let (value, is_string) = plain_value(cursor)?;
        *place = Some(value);
        if !cursor.eat(b",")? {
            cursor.require_after_blanks(b"}")?;
            // A text that is not escaped may hold `"}`. The grammar decides in all but the usual case.
            return if !is_string || next_is_object(*cursor) { Ok(values) } else { Err(Miss::Unusual) };
        }
    }
}

#[inline(always)]
fn next_is_object(mut ahead: Cursor<'_>) -> bool {
    ahead.rest.starts_with(b",{")
        || ahead.require_after_blanks(b",").and_then(|()| ahead.require_after_blanks(b"{")).is_ok()
}

/// Passes `start`, such as `,"f":"`, if it comes next, with or without blanks around its key.
#[inline(always)]
pub(crate) fn plain_member(cursor: &mut Cursor<'_>, start: &[u8; 6]) -> Result<bool, Miss> {
    if cursor.eat(start)? {
        return Ok(true);
    }
    let ([mark, key @ .., quote], mut ahead) = (start, *cursor);
    let found =
        ahead.eat_after_blanks(&[*mark])? && ahead.eat_after_blanks(key)? && ahead.eat_after_blanks(&[*quote])?;
    if found {
        *cursor = ahead;
    }
    Ok(found)
}

/// Passes the rest of a key with its colon, and tells which of `keys` it is.
#[inline(always)]
fn plain_key(cursor: &mut Cursor<'_>, keys: &[&str]) -> Result<usize, Miss> {
    for (index, key) in keys.iter().enumerate() {
        if let Some([b'"', b':', rest @ ..]) = cursor.rest.strip_prefix(key.as_bytes()) {
            cursor.rest = rest;
            return Ok(index);
        }
    }
    Err(if cursor.rest.contains(&b'"') { Miss::Unusual } else { Miss::Cut })
}

/// The rest of a string that has no escape, once its opening quote has been passed.
#[inline(always)]
pub(crate) fn plain_string<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str, Miss> {
    let text = cursor.pass(memchr::memchr2(b'"', b'\\', cursor.rest).ok_or(Miss::Cut)?)?;
    cursor.require(b"\"").map(|()| text)
}

/// A value, and whether it is a string.
#[inline(always)]
fn plain_value<'a>(cursor: &mut Cursor<'a>) -> Result<(&'a str, bool), Miss> {
    if !cursor.rest.starts_with(b"\"") {
        cursor.skip_blanks();
    }
    if cursor.eat(b"\"")? {
        return Ok((plain_string(cursor)?, true));
    }
    let digits = cursor.pass(cursor.rest.iter().position(|byte| !byte.is_ascii_digit()).ok_or(Miss::Cut)?)?;
    match digits.as_bytes() {
        [] | [b'0', _, ..] => Err(Miss::Unusual),
        _ => Ok((digits, false)),
    }
}

fn is_bare(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'+' | b'.')
}

fn literal(text: &[u8]) -> Result<&[u8], ErrorKind> {
    let number = recognize((
        opt(char('-')),
        tag("0").or(recognize((one_of("123456789"), digit0))),
        opt((char('.'), digit1)),
        opt((one_of("eE"), opt(one_of("+-")), digit1)),
    ));
    let parsed: Parsed<'_, _> = all_consuming(alt((number, tag("true"), tag("false"), tag("null")))).parse(text);
    parsed.map(|_| text).map_err(|_| ErrorKind::Expected("a value"))
}

/// Half a surrogate pair is U+FFFD: a device may shorten a name in the middle of a character.
fn escape(input: &[u8]) -> Parsed<'_, char> {
    let pair = (
        verify(code_unit, |unit| (0xd800..0xdc00).contains(unit)),
        verify(code_unit, |unit| (0xdc00..0xe000).contains(unit)),
    );
    let code_point = pair
        .map(|(high, low)| 0x10000 + ((high & 0x3ff) << 10 | low & 0x3ff))
        .or(code_unit)
        .map(|code| char::from_u32(code).unwrap_or(char::REPLACEMENT_CHARACTER));
    let short = preceded(char('\\'), one_of("\"\\/bfnrt")).map(|letter| match letter {
        'b' => '\u{8}',
        'f' => '\u{c}',
        'n' => '\n',
        'r' => '\r',
        't' => '\t',
        itself => itself,
    });
    code_point.or(short).parse(input)
}

fn code_unit(input: &[u8]) -> Parsed<'_, u32> {
    preceded(tag("\\u"), take_while_m_n(4, 4, |byte: u8| byte.is_ascii_hexdigit()))
        .map_opt(|digits| u32::from_str_radix(str::from_utf8(digits).ok()?, 16).ok())
        .parse(input)
}
