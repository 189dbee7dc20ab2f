//! Quotes foreign text in our messages.

use std::fmt::{self, Display};

/// Up to `most` characters of `text`, quoted and escaped. A `…` after the quotes marks a cut.
///
/// A precision in a format string cannot do this: `Debug` ignores it.
pub fn excerpt(text: &str, most: usize) -> impl Display {
    let (kept, rest) = text.split_at(text.char_indices().nth(most).map_or(text.len(), |(at, _)| at));
    fmt::from_fn(move |f| write!(f, "{kept:?}{}", if rest.is_empty() { "" } else { "…" }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_text_is_cut_between_characters_and_stays_on_one_line() {
        assert_eq!(excerpt("Вход\n\"1\"", 8).to_string(), r#""Вход\n\"1\"""#);
        assert_eq!(excerpt("Вход\n\"1\"", 5).to_string(), r#""Вход\n"…"#);
        assert_eq!(excerpt("", 0).to_string(), r#""""#);
    }
}
