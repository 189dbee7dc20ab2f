//! What the drivers share to mend XML whose texts a device has not escaped. Only ASCII bytes are touched.

/// Whether this is one attribute's closing quote, and then the start of another.
pub fn starts_attribute(rest: &[u8]) -> bool {
    let Some(blank @ [b' ' | b'\t' | b'\r' | b'\n', ..]) = rest.strip_prefix(b"\"") else { return false };
    let attribute = blank.trim_ascii_start();
    let (name, after) =
        attribute.split_at(attribute.iter().take_while(|&&byte| byte.is_ascii_alphanumeric() || byte == b':').count());
    !name.is_empty() && after.starts_with(b"=\"")
}

/// Keeps the references that are valid, because the device may escape some characters and not others.
pub fn push_escaped(text: &[u8], mended: &mut Vec<u8>) {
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
pub fn positions(bytes: &[u8], is_found: impl Fn(&[u8]) -> bool) -> impl DoubleEndedIterator<Item = usize> {
    (0..bytes.len()).filter(move |&at| bytes.get(at..).is_some_and(&is_found))
}
