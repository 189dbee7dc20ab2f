//! XML, as a series of events. No DTD is read, and only the five predefined entities are known.

use std::borrow::Cow;

use nom::{
    IResult, Parser,
    branch::alt,
    bytes::complete::{tag, take_till, take_until, take_while1},
    character::complete::{char, digit1, hex_digit1, multispace0, multispace1},
    combinator::{eof, value, verify},
    sequence::{delimited, preceded, separated_pair},
};

use super::{Cursor, Fault, Miss, Syntax, is_blank, padding, text::Charset};
use crate::{ErrorKind, Limit};

type Parsed<'a, T> = IResult<&'a [u8], T, ()>;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Event<'a> {
    /// An element starts. The name is without its prefix.
    Start(&'a str),
    /// The name is with its prefix, since a prefix makes it another attribute.
    Attribute {
        name: &'a str,
        value: &'a str,
    },
    /// The start tag has no more attributes.
    Content,
    /// A part of an element's text.
    Text(&'a str),
    End,
}

/// How far the current token has got.
#[derive(Debug, Default, Clone, Copy, PartialEq, Eq)]
enum Within {
    #[default]
    Nothing,
    Text,
    /// After `<`.
    Angle,
    /// After `<!`.
    Bang,
    /// After `<!-`.
    BangDash,
    Tag,
    Quoted(u8),
    /// A comment, CDATA or an instruction, which ends at a `>` after `needed` of `mark` in a row.
    Section {
        mark: u8,
        needed: u8,
        seen: u8,
    },
}

#[derive(Debug, Default)]
pub(crate) struct Scanner {
    /// An element that its parent's end tag may close.
    unclosed: Option<&'static str>,
    within: Within,
    /// The names of the open elements, each after a `/`.
    path: Vec<u8>,
    depth: usize,
    complete: bool,
    charset: Charset,
}

impl Syntax for Scanner {
    fn token_end(&mut self, bytes: &[u8]) -> Option<usize> {
        let section = |mark, needed| Within::Section { mark, needed, seen: 0 };
        let mut at = 0;
        let end = loop {
            let byte = *bytes.get(at)?;
            at += 1;
            self.within = match (self.within, byte) {
                (Within::Nothing, b'<') => Within::Angle,
                (Within::Nothing, _) if self.depth == 0 => {
                    break padding(bytes, |byte| self.is_padding(byte)).max(1);
                }
                (Within::Nothing | Within::Text, _) => {
                    self.within = Within::Text;
                    break memchr::memchr(b'<', bytes)?;
                }
                (Within::Angle, b'!') => Within::Bang,
                (Within::Angle, b'?') => section(b'?', 1),
                (Within::Bang, b'[') => section(b']', 2),
                (Within::Bang, b'-') => Within::BangDash,
                (Within::BangDash, b'-') => section(b'-', 2),
                (Within::Quoted(quote), _) if byte == quote => Within::Tag,
                (Within::Quoted(quote), _) => {
                    at += memchr::memchr(quote, bytes.get(at..)?)?;
                    Within::Quoted(quote)
                }
                (Within::Section { needed, seen, .. }, b'>') if seen >= needed => break at,
                (Within::Section { mark, needed, seen }, _) => {
                    let seen = if byte == mark { seen.saturating_add(1) } else { 0 };
                    Within::Section { mark, needed, seen }
                }
                (_, b'>') => break at,
                (_, b'"' | b'\'') => Within::Quoted(byte),
                _ => Within::Tag,
            };
        };
        self.within = Within::Nothing;
        Some(end)
    }

    fn is_complete(&self) -> bool {
        self.complete
    }

    fn charset(&self) -> Charset {
        self.charset
    }

    fn expected(&self) -> &'static str {
        match self.within {
            _ if self.complete => "nothing after the root's end tag",
            Within::Nothing if self.depth == 0 => "`<`, the start of an XML document",
            Within::Nothing | Within::Text => "an end tag",
            Within::Quoted(_) => "a closing quote",
            _ => "`>`",
        }
    }
}

impl Scanner {
    /// A scanner that lets the element `name` go without its end tag.
    pub(crate) fn allowing_unclosed(name: &'static str) -> Self {
        Self { unclosed: Some(name), ..Self::default() }
    }

    /// Reads one token, and passes its events to `handle`.
    pub(crate) fn token(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<(), Fault> {
        let inside = self.depth > 0;
        match token {
            [b'<', b'!', b'-', b'-', ..] => {}
            // Only the prolog may declare an encoding.
            [b'<', b'?', ..] if inside => {}
            [b'<', b'?', ..] => self.instruction(token),
            [b'<', b'!', b'[', ..] if inside => {
                let (_, text) = expect("`<![CDATA[`", cdata, token, token)?;
                handle(Event::Text(&unify_line_ends(self.charset.decode(text))))?;
            }
            [b'<', b'!', ..] => {
                if inside || !token.starts_with(b"<!DOCTYPE") || token.contains(&b'[') {
                    return Err(ErrorKind::Expected("an element; a DTD is never read").into());
                }
            }
            [b'<', b'/', ..] if inside => self.end_tag(token, handle)?,
            [b'<', ..] if !self.complete => self.start_tag(token, handle)?,
            _ if inside => handle(Event::Text(&self.unescape(token, unify_line_ends)?))?,
            [byte, ..] if self.is_padding(*byte) => {}
            _ => return Err(ErrorKind::Expected(self.expected()).into()),
        }
        Ok(())
    }

    /// For a fast path that has read the start tags of `names`.
    pub(crate) fn enter(&mut self, names: &[&str]) {
        names.iter().for_each(|name| self.push(name.as_bytes()));
    }

    /// For a fast path that has read the end tags of `names`, which are below the root.
    /// It declines unless they are the innermost open elements.
    pub(crate) fn leave(&mut self, names: &[&str]) -> Result<(), Miss> {
        let strip = |path, name: &&str| <[u8]>::strip_suffix(path, name.as_bytes())?.strip_suffix(b"/");
        let outer = names.iter().try_rfold(self.path.as_slice(), strip).ok_or(Miss::Unusual)?;
        self.path.truncate(outer.len());
        self.depth -= names.len();
        Ok(())
    }

    fn push(&mut self, name: &[u8]) {
        self.depth += 1;
        self.path.push(b'/');
        self.path.extend_from_slice(name);
    }

    fn instruction(&mut self, token: &[u8]) {
        let mut declaration = preceded(tag("<?xml"), (attribute, attribute));
        if let Ok((_, (_, (b"encoding", label)))) = declaration.parse(token)
            && encoding_rs::Encoding::for_label(label) == Some(encoding_rs::WINDOWS_1251)
        {
            self.charset = Charset::Windows1251;
        }
    }

    fn start_tag(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<(), Fault> {
        let (mut rest, element) = expect("an element's name", preceded(char('<'), name), token, token)?;
        if self.depth == Limit::Depth.max() {
            return Err(ErrorKind::Limit(Limit::Depth).into());
        }
        self.push(element);
        handle(Event::Start(&self.charset.decode(local(element))))?;
        while let Ok((after, (name, raw))) = attribute(rest) {
            let value_at = token.len() - after.len() - raw.len() - 1;
            let name = &self.charset.decode(name);
            let value = &self.unescape(raw, blank_line_ends).map_err(|fault| fault.after(value_at))?;
            handle(Event::Attribute { name, value }).map_err(|kind| Fault::from(kind).after(value_at))?;
            rest = after;
        }
        let end = (alt((value(true, tag("/>")), value(false, tag(">")))), eof);
        let (_, (empty, _)) = expect("an attribute or `>`", end, token, rest.trim_ascii_start())?;
        handle(Event::Content)?;
        if empty {
            self.close(handle)?;
        }
        Ok(())
    }

    fn end_tag(
        &mut self,
        token: &[u8],
        mut handle: impl FnMut(Event<'_>) -> Result<(), ErrorKind>,
    ) -> Result<(), Fault> {
        let end_tag = delimited(tag("</"), name, (multispace0, char('>'), eof));
        let (_, element) = expect("an end tag", end_tag, token, token)?;
        if !self.innermost().eq_ignore_ascii_case(element)
            && let Some(unclosed) = self.unclosed
            && local(self.innermost()).eq_ignore_ascii_case(unclosed.as_bytes())
            && self.depth > 1
        {
            self.close(&mut handle)?;
        }
        if !self.innermost().eq_ignore_ascii_case(element) {
            return Err(ErrorKind::Expected("the end tag of the element that is open").into());
        }
        Ok(self.close(handle)?)
    }

    fn innermost(&self) -> &[u8] {
        self.path.rsplit(|&byte| byte == b'/').next().unwrap_or_default()
    }

    fn close(&mut self, mut handle: impl FnMut(Event<'_>) -> Result<(), ErrorKind>) -> Result<(), ErrorKind> {
        handle(Event::End)?;
        self.path.truncate(self.path.len() - self.innermost().len() - 1);
        self.depth -= 1;
        self.complete = self.depth == 0;
        Ok(())
    }

    /// Resolves the references in `raw`, and applies `normalize` to the text between them.
    ///
    /// An `&` that starts no reference stands for itself: firmware may print a typed-in name with no escaping.
    fn unescape<'a>(
        &mut self,
        raw: &'a [u8],
        normalize: fn(Cow<'_, str>) -> Cow<'_, str>,
    ) -> Result<Cow<'a, str>, Fault> {
        let whole = self.charset.decode(raw);
        if !raw.contains(&b'&') {
            return Ok(normalize(whole));
        }
        let mut text = String::with_capacity(whole.len());
        let mut rest = raw;
        while let Some(at) = memchr::memchr(b'&', rest) {
            let (plain, escaped) = rest.split_at(at);
            let ampersand = value(Some('&'), char('&'));
            let Ok((after, Some(character))) = reference.or(ampersand).parse(escaped) else {
                let expected = "a character reference or a predefined entity";
                return Err(Fault::expected(expected, raw, escaped));
            };
            text.push_str(&normalize(self.charset.decode(plain)));
            text.push(character);
            rest = after;
        }
        text.push_str(&normalize(self.charset.decode(rest)));
        Ok(Cow::Owned(text))
    }

    /// Programs in C may send a string's terminator too.
    fn is_padding(&self, byte: u8) -> bool {
        is_blank(byte) || (byte == 0 && self.complete)
    }
}

/// For a fast path: passes the text before `"`, `&`, `<` or a control character, which is text in any context.
///
/// Those are more than `memchr` looks for, and most texts end within a word or two of 16 bytes.
#[inline(always)]
pub(crate) fn plain_text<'a>(cursor: &mut Cursor<'a>) -> Result<&'a str, Miss> {
    let each = |byte| u128::from_le_bytes([byte; 16]);
    // Sets the top bit of the first byte that is below `bound`, and of no earlier one.
    let below = |word: u128, bound| word.wrapping_sub(each(bound)) & !word & each(0x80);
    let stops = |word: [u8; 16]| {
        let word = u128::from_le_bytes(word);
        // `"` and `&` differ in one bit.
        below(word, b' ') | below((word | each(b'"' ^ b'&')) ^ each(b'&'), 1) | below(word ^ each(b'<'), 1)
    };
    let (words, tail) = cursor.rest.as_chunks();
    for (index, &word) in words.iter().enumerate() {
        if let found @ 1.. = stops(word) {
            return cursor.pass(index * 16 + found.trailing_zeros() as usize / 8);
        }
    }
    let place = tail.iter().position(|byte| matches!(byte, ..b' ' | b'"' | b'&' | b'<')).ok_or(Miss::Cut)?;
    cursor.pass(words.len() * 16 + place)
}

/// Runs `parser` on `rest`, which ends `token`.
fn expect<'a, T>(
    what: &'static str,
    mut parser: impl Parser<&'a [u8], Output = T, Error = ()>,
    token: &[u8],
    rest: &'a [u8],
) -> Result<(&'a [u8], T), Fault> {
    parser.parse(rest).map_err(|_| Fault::expected(what, token, rest))
}

fn name(input: &[u8]) -> Parsed<'_, &[u8]> {
    let starts_name = |byte: u8| byte.is_ascii_alphabetic() || matches!(byte, b'_' | b':' | 0x80..);
    let characters = take_while1(|byte| starts_name(byte) || matches!(byte, b'0'..=b'9' | b'-' | b'.'));
    verify(characters, |name: &[u8]| name.first().is_some_and(|&byte| starts_name(byte))).parse(input)
}

fn local(name: &[u8]) -> &[u8] {
    name.rsplit(|&byte| byte == b':').next().unwrap_or(name)
}

fn attribute(input: &[u8]) -> Parsed<'_, (&[u8], &[u8])> {
    let quoted = |quote: u8| {
        let mark = || char(char::from(quote));
        delimited(mark(), take_till(move |byte| byte == quote || byte == b'<'), mark())
    };
    let equals = (multispace0, char('='), multispace0);
    preceded(multispace1, separated_pair(name, equals, quoted(b'"').or(quoted(b'\'')))).parse(input)
}

fn cdata(input: &[u8]) -> Parsed<'_, &[u8]> {
    preceded(tag("<![CDATA["), take_until("]]>")).parse(input)
}

/// Gives `None` for what has the form of a reference but names no character.
fn reference(input: &[u8]) -> Parsed<'_, Option<char>> {
    let numbered = |radix| {
        move |digits| {
            let code = u32::from_str_radix(str::from_utf8(digits).ok()?, radix).ok()?;
            char::from_u32(code).filter(|&character| character != '\0')
        }
    };
    let named = name.map(|name| match name {
        b"amp" => Some('&'),
        b"lt" => Some('<'),
        b"gt" => Some('>'),
        b"quot" => Some('"'),
        b"apos" => Some('\''),
        _ => None,
    });
    let hex = preceded(tag("#x"), hex_digit1).map(numbered(16));
    let decimal = preceded(tag("#"), digit1).map(numbered(10));
    delimited(char('&'), alt((hex, decimal, named)), char(';')).parse(input)
}

fn unify_line_ends(text: Cow<'_, str>) -> Cow<'_, str> {
    match text {
        _ if !text.contains('\r') => text,
        // The line break before an indented element needs no copy.
        Cow::Borrowed(text) if text.starts_with("\r\n") && text.rfind('\r') == Some(0) => {
            Cow::Borrowed(text.trim_start_matches('\r'))
        }
        _ => Cow::Owned(text.replace("\r\n", "\n").replace('\r', "\n")),
    }
}

fn blank_line_ends(text: Cow<'_, str>) -> Cow<'_, str> {
    const BREAKS: [char; 3] = ['\t', '\r', '\n'];
    if text.contains(BREAKS) { Cow::Owned(text.replace("\r\n", " ").replace(BREAKS, " ")) } else { text }
}
