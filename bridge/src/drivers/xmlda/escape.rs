//! Escapes the texts in a reply that the server has not, such as the name `ПС "Роща"` or the value `P<min`.
//!
//! A text ends at the next attribute, or at its own element's end tag. Values go by their handles, so none can move to
//! another item.

use crate::drivers::xml_text::{positions, push_escaped, starts_attribute};

/// The elements that hold only text. So does a `Value` that is no array.
const TEXT_ELEMENTS: [&[u8]; 6] = [b"string", b"anyType", b"Text", b"faultstring", b"VendorInfo", b"StatusInfo"];

/// `None` if a text has no end.
pub fn escape_texts(mut reply: &[u8]) -> Option<Vec<u8>> {
    let mut mended = Vec::with_capacity(reply.len());
    let starts_tag = |rest: &[u8]| matches!(rest, [b'<', first, ..] if first.is_ascii_alphabetic());
    loop {
        let Some(start) = positions(reply, starts_tag).next() else { return Some([&mended, reply].concat()) };
        mended.extend(reply.split_off(..=start)?);
        let name = take_until(&mut reply, |rest| matches!(rest, [..=b' ' | b'/' | b'>', ..]))?;
        let tag_start = mended.len();
        mended.extend(name);
        push_attributes(&mut reply, &mut mended)?;
        if holds_text(name, &mended[tag_start..]) {
            push_text(name, &mut reply, &mut mended)?;
        }
    }
}

fn take_until<'a>(bytes: &mut &'a [u8], is_end: impl Fn(&[u8]) -> bool) -> Option<&'a [u8]> {
    let end = positions(bytes, is_end).next()?;
    bytes.split_off(..end)
}

/// Up to the tag's `>`.
fn push_attributes(reply: &mut &[u8], mended: &mut Vec<u8>) -> Option<()> {
    let ends_tag = |rest: &[u8]| {
        rest.strip_prefix(b"\"").is_some_and(|it| matches!(it.trim_ascii_start(), [b'>', ..] | [b'/', b'>', ..]))
    };
    loop {
        mended.extend(take_until(reply, |rest| matches!(rest, [b'"' | b'>', ..]))?);
        let &mark = reply.split_off_first()?;
        mended.push(mark);
        if mark == b'>' {
            return Some(());
        }
        push_escaped(take_until(reply, |rest| starts_attribute(rest) || ends_tag(rest))?, mended);
        mended.push(*reply.split_off_first()?);
    }
}

fn holds_text(name: &[u8], start_tag: &[u8]) -> bool {
    let local = name.rsplit(|&byte| byte == b':').next().unwrap_or(name);
    let is_scalar = local == b"Value" && positions(start_tag, |rest| rest.starts_with(b"ArrayOf")).next().is_none();
    (is_scalar || TEXT_ELEMENTS.contains(&local)) && !start_tag.ends_with(b"/>")
}

fn push_text(name: &[u8], reply: &mut &[u8], mended: &mut Vec<u8>) -> Option<()> {
    let end_tag = [b"</", name, b">"].concat();
    let text = take_until(reply, |rest| {
        rest.strip_prefix(&*end_tag).is_some_and(|it| it.trim_ascii_start().starts_with(b"<"))
    })?;
    if text.trim_ascii_start().starts_with(b"<![CDATA[") && text.trim_ascii_end().ends_with(b"]]>") {
        mended.extend(text);
    } else {
        push_escaped(text, mended);
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use fieldbridge_codec::Decode;
    use fieldbridge_codec::xmlda::{Decoder, Item, Value};

    use super::*;

    #[test]
    fn an_odd_text_is_kept_and_moves_no_value() {
        for odd in
            ["P<min", "Ввод <2>", "ПС \"Роща\"", "3\"", "R&D; &#0;", "<!--", "<![CDATA[", "</d:Value> x", "<a b=\"c\">"]
        {
            let name = odd.replace('>', "").replace("b=", "");
            let reply = format!(
                r#"<?xml version="1.0"?><e:Envelope xmlns:e="e"><e:Body><d:ReadResponse><d:RItemList>
                <d:Items ItemName="{name}" ClientItemHandle="1"><d:Value i:type="s:string">{odd}</d:Value></d:Items>
                <d:Items ClientItemHandle="2" ItemName="{name}"><d:Value i:nil="true"/></d:Items>
                <d:Items ClientItemHandle="3"><d:Value i:type="ArrayOfInt"><int>7</int></d:Value></d:Items>
                </d:RItemList></d:ReadResponse></e:Body></e:Envelope>"#
            );
            let mut found = Vec::new();
            let keep = |item| {
                if let Item::Value(read) = item {
                    found.push((read.handle.unwrap(), read.id.name, read.value));
                }
            };
            Decoder::new().decode_all(&escape_texts(reply.as_bytes()).unwrap(), keep).unwrap();
            assert_eq!(
                found[..2],
                [("1".into(), name.clone(), Some(Value::Text(odd.into()))), ("2".into(), name, None)]
            );
            assert!(matches!(&found[2], (handle, _, Some(Value::Array(_))) if handle == "3"), "{odd}");
        }
    }
}
