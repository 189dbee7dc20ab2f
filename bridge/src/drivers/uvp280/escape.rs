//! Escapes the texts in a reply that the device has not, such as the caption `Ввод <2>` or the fault `P<min`.
//!
//! Each tag is mended alone, between its own start and the next one's. No value can move to another name that way.

use crate::drivers::xml_text::{positions, push_escaped, starts_attribute};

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
