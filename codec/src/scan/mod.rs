//! What the protocols share: cutting input into tokens, the syntaxes, and holding an unfinished item.
//!
//! A [`Reader`] offers its input to a protocol's fast path, an item at a time. Whatever that declines is cut into
//! tokens by a [`Syntax`], which keeps its place between pieces, and each whole token goes once through a nom grammar.

pub(crate) mod json;
pub(crate) mod line;
pub(crate) mod sse;
pub(crate) mod xml;

mod free_text;
mod plain;
mod reader;
mod text;

pub(crate) use plain::{Cursor, Miss, Run, Stretch};
pub(crate) use reader::{Bom, Consumer, Fault, Reader, Syntax};
pub(crate) use text::{Slot, trim};

/// The entry of `table` that is called `name`, in any letter case.
pub(crate) fn lookup<T: Copy>(table: &[(&str, T)], name: &str) -> Option<T> {
    let entry = table.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
    entry.map(|(_, value)| *value)
}

/// Where `name` stands among `names`, in any letter case.
pub(crate) fn position(names: &[&str], name: &str) -> Option<usize> {
    names.iter().position(|known| known.eq_ignore_ascii_case(name))
}

/// White space, which is the same in JSON and XML.
#[inline]
fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r' | b'\n')
}

/// How many bytes of padding start `bytes`. A long run comes in parts, so that it is never an oversized token.
fn padding(bytes: &[u8], is_padding: impl Fn(u8) -> bool) -> usize {
    bytes.iter().take(1024).take_while(|&&byte| is_padding(byte)).count()
}
