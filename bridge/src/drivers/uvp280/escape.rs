//! Escapes the texts in a reply that the device has not, such as the caption `Ввод <2>` or the fault `P<min`.
//!
//! Each tag is mended alone, between its own start and the next one's. No value can move to another name that way.
//! Only ASCII bytes are touched, so any encoding stays as it is.

/// The attributes that hold free text.
const TEXT_ATTRIBUTES: [&[u8]; 3] = [b"Comment", b"Measure", b"Header"];
const TAG: &[u8] = b"<Tags ";
const ARCHIVE_VALUE: &[u8] = b"<Value Index=";

pub fn escape_texts(reply: &[u8]) -> Vec<u8> {
    let mut mended = Vec::with_capacity(reply.len());
    let starts = positions(reply, |rest| rest.starts_with(TAG) || rest.starts_with(ARCHIVE_VALUE));
    for element in split_at_each(reply, starts) {
        let Some([head, text, tail]) = parts(element) else {
            mended.extend(element);
            continue;
        };
        for attribute in split_at_each(head, positions(head, starts_attribute).map(|quote| quote + 1)) {
            push_attribute(attribute, &mut mended);
        }
        push_escaped(text, &mut mended);
        mended.extend(tail);
    }
    mended
}

/// What stands before a value's text, that text, and the rest.
fn parts(element: &[u8]) -> Option<[&[u8]; 3]> {
    let (before, tail) = element.split_at(positions(element, |rest| rest.starts_with(b"</Value>")).next_back()?);
    let text_start = if before.starts_with(TAG) {
        positions(before, |rest| rest.starts_with(b"<Value>")).next()? + b"<Value>".len()
    } else if before.starts_with(ARCHIVE_VALUE) {
        // The last one: a heading may contain this, and a number does not.
        positions(before, |rest| rest.starts_with(b"\">")).next_back()? + b"\">".len()
    } else {
        return None;
    };
    let (head, text) = before.split_at(text_start);
    Some([head, text, tail])
}

/// Whether this is one attribute's closing quote, and then the start of another.
fn starts_attribute(rest: &[u8]) -> bool {
    let Some(blank @ [b' ' | b'\t' | b'\r' | b'\n', ..]) = rest.strip_prefix(b"\"") else { return false };
    let attribute = blank.trim_ascii_start();
    let (name, after) = attribute.split_at(attribute.iter().take_while(|byte| byte.is_ascii_alphabetic()).count());
    !name.is_empty() && after.starts_with(b"=\"")
}

fn push_attribute(attribute: &[u8], mended: &mut Vec<u8>) {
    let is_text = TEXT_ATTRIBUTES.iter().any(|name| attribute.trim_ascii_start().starts_with(name));
    let mut quotes = positions(attribute, |rest| rest.starts_with(b"\""));
    let (true, Some(first), Some(last)) = (is_text, quotes.next(), quotes.next_back()) else {
        return mended.extend(attribute);
    };
    let (before, tail) = attribute.split_at(last);
    let (head, text) = before.split_at(first + 1);
    mended.extend(head);
    push_escaped(text, mended);
    mended.extend(tail);
}

/// Keeps the references that are valid, because the device may escape some characters and not others.
fn push_escaped(text: &[u8], mended: &mut Vec<u8>) {
    for (at, &byte) in text.iter().enumerate() {
        match byte {
            b'<' => mended.extend(b"&lt;"),
            b'"' => mended.extend(b"&quot;"),
            b'&' if text.get(at + 1..).and_then(referenced).is_none() => mended.extend(b"&amp;"),
            _ => mended.push(byte),
        }
    }
}

/// The character that is named at the start of `rest`, which follows an `&`.
fn referenced(rest: &[u8]) -> Option<char> {
    const MAX_NAME_BYTES: usize = 10;
    let length = rest.iter().take(MAX_NAME_BYTES).position(|&byte| byte == b';')?;
    let name = str::from_utf8(rest.get(..length)?).ok()?;
    let Some(number) = name.strip_prefix('#') else {
        let entities = [("amp", '&'), ("lt", '<'), ("gt", '>'), ("quot", '"'), ("apos", '\'')];
        return entities.into_iter().find(|&(known, _)| known == name).map(|(_, character)| character);
    };
    let code = number.strip_prefix('x').map_or_else(|| number.parse(), |hex| u32::from_str_radix(hex, 16));
    char::from_u32(code.ok()?).filter(|&character| character != '\0')
}

/// The offsets at which `is_found` holds for the rest of `bytes`.
fn positions(bytes: &[u8], is_found: impl Fn(&[u8]) -> bool) -> impl DoubleEndedIterator<Item = usize> {
    (0..bytes.len()).filter(move |&at| bytes.get(at..).is_some_and(&is_found))
}

/// `cuts` must ascend.
fn split_at_each(bytes: &[u8], cuts: impl Iterator<Item = usize>) -> impl Iterator<Item = &[u8]> {
    cuts.chain([bytes.len()]).scan(0, |start, end| bytes.get(std::mem::replace(start, end)..end))
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::Decode;
    use fieldbridge_codec::xmlio::{Decoder, Item};

    use super::*;

    const ODD_TEXTS: [&str; 12] = [
        "P<min",
        "Ввод <2>",
        "ПС \"Роща\"",
        "3\"",
        "\">",
        "a<b c=\"",
        "R&D; &#0;",
        "<!--",
        "<![CDATA[",
        "<?",
        "</Value></Tags>",
        "</UVPinfo> x",
    ];

    /// Each tag as `name|comment|measure|text`.
    fn decoded(content: &str) -> Vec<String> {
        let reply = format!("<UVPinfo><GetCommonResponse>{content}</GetCommonResponse></UVPinfo>");
        let mut tags = Vec::new();
        let sink = |item: Item| {
            if let Item::Tag(tag) | Item::ArchiveValue(tag) = item {
                tags.push([tag.name, tag.comment.unwrap_or(""), tag.measure.unwrap_or(""), tag.text].join("|"));
            }
        };
        Decoder::new().decode_all(&escape_texts(reply.as_bytes()), sink).unwrap();
        tags
    }

    #[test]
    fn an_odd_text_is_kept_and_moves_no_value() {
        let tag = |name: &str, comment: &str, text: &str| {
            format!("<Tags TagName=\"{name}\" Comment=\"{comment}\" Measure=\"т\">\r\n <Value>{text}</Value></Tags>")
        };
        for odd in ODD_TEXTS {
            let tags = [tag("a", odd, "1"), tag("b", "", odd), tag("c", "&lt;&#1103;", "3")].concat();
            assert_eq!(decoded(&tags), [format!("a|{odd}|т|1"), format!("b||т|{odd}"), "c|<я|т|3".into()]);

            let values = format!("<Value Index=\"S\" Comment=\"{odd}\">1</Value><Value Index=\"NSS\">T<5</Value>");
            assert_eq!(
                decoded(&format!("<ArchItems>{values}</ArchItems>")),
                [format!("S|{odd}||1"), "NSS|||T<5".into()]
            );
        }
    }

    #[test]
    fn an_unknown_attribute_does_not_join_the_unit() {
        assert_eq!(decoded(r#"<Tags TagName="a" Measure="т" New="1"><Value><</Value></Tags>"#), ["a||т|<"]);
    }
}
