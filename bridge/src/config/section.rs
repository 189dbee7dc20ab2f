//! One table of the configuration, read key by key, so that each error has its line.

use std::io::{self, Read};
use std::ops::RangeInclusive;
use std::path::{Path, PathBuf};
use std::time::Duration;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::values::{self, Secret};
use super::{ConfigError, Source};
use crate::model::Globs;

/// Several times the size of all public certificate authorities together.
const MAX_FILE: u64 = 4 << 20;

pub struct Section<'a> {
    source: &'a Source,
    /// As in `devices.boiler`. Empty at the top of the file.
    title: String,
    table: Option<&'a DeTable<'a>>,
    offset: usize,
}

impl<'a> Section<'a> {
    pub fn top(source: &'a Source, table: &'a DeTable<'a>) -> Self {
        Self { source, title: String::new(), table: Some(table), offset: 0 }
    }

    /// An error at the line of `key`, or of the section if the key is absent.
    pub fn error(&self, key: &str, message: impl std::fmt::Display) -> ConfigError {
        let offset = self.get(key).map_or(self.offset, |value| value.span().start);
        self.error_at(offset, format_args!("`{}`: {message}", key.escape_debug()))
    }

    fn error_at(&self, offset: usize, message: impl std::fmt::Display) -> ConfigError {
        let place = if self.title.is_empty() { String::new() } else { format!("[{}] ", self.title) };
        // A library's message may quote the value as it is.
        let message = format!("{place}{message}").replace(char::is_control, "\u{fffd}");
        ConfigError { line: Some(self.source.line_at(offset)), message }
    }

    /// Refuses any other key. Call it first: a misspelt key explains a missing one.
    pub fn allow(&self, known: &[&str]) -> Result<(), ConfigError> {
        let keys = self.table.into_iter().flat_map(|table| table.keys());
        let unknown = keys.filter(|key| !known.contains(&key.get_ref().as_ref())).min_by_key(|key| key.span().start);
        let Some(key) = unknown else { return Ok(()) };
        let (name, nearest) = (key.get_ref(), values::nearest(key.get_ref(), known));
        let message = format!(
            "unknown key `{:.60}`; the nearest known key is `{nearest}`. This section takes: {}",
            name.escape_debug().to_string(),
            known.join(", ")
        );
        Err(self.error_at(key.span().start, message))
    }

    fn get(&self, key: &str) -> Option<&'a Spanned<DeValue<'a>>> {
        self.table?.get(key)
    }

    pub fn has(&self, key: &str) -> bool {
        self.get(key).is_some()
    }

    /// The table under `key`, which is empty if it is absent.
    pub fn section(&self, key: &str) -> Result<Self, ConfigError> {
        let name = key.escape_debug();
        let title = if self.title.is_empty() { name.to_string() } else { format!("{}.{name}", self.title) };
        let Some(value) = self.get(key) else { return Ok(Self { title, table: None, ..*self }) };
        match value.get_ref() {
            DeValue::Table(table) => {
                Ok(Self { source: self.source, title, table: Some(table), offset: value.span().start })
            }
            _ if self.title.is_empty() => Err(self.error(key, format!("must be a section: start it with [{title}]"))),
            _ => Err(self.error(key, format!("stands outside any section: put it under [{}.NAME]", self.title))),
        }
    }

    /// The keys, in the file's order.
    pub fn keys(&self) -> Vec<&'a str> {
        let mut keys: Vec<_> = self.table.into_iter().flat_map(|table| table.keys()).collect();
        keys.sort_by_key(|key| key.span().start);
        keys.into_iter().map(|key| key.get_ref().as_ref()).collect()
    }

    /// A string, with each `${NAME}` replaced.
    pub fn text(&self, key: &str) -> Result<Option<String>, ConfigError> {
        self.get(key).map(|value| self.expand(key, value.get_ref())).transpose()
    }

    fn expand(&self, key: &str, value: &DeValue) -> Result<String, ConfigError> {
        let text = value.as_str().ok_or_else(|| self.error(key, "must be text: put it in quotes"))?;
        values::expand(text, self.source.environment).map_err(|message| self.error(key, message))
    }

    /// A string without the blanks around it, read by `parse`, whose error says how to correct it.
    pub fn parsed<T>(
        &self,
        key: &str,
        parse: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<T>, ConfigError> {
        self.text(key)?.map(|text| parse(text.trim()).map_err(|message| self.error(key, message))).transpose()
    }

    /// Any value, without the layout and the comments of the file, and with each `${NAME}` replaced.
    pub(super) fn canonical(&self, key: &str) -> String {
        self.get(key).map(|value| self.canonical_value(key, value.get_ref())).unwrap_or_default()
    }

    fn canonical_value(&self, key: &str, value: &DeValue) -> String {
        match value {
            DeValue::Array(items) => items.iter().map(|item| self.canonical_value(key, item.get_ref()) + ",").collect(),
            // In the file's order, which decides between globs.
            DeValue::Table(table) => {
                let mut pairs: Vec<_> = table.iter().collect();
                pairs.sort_by_key(|(name, _)| name.span().start);
                pairs
                    .iter()
                    .map(|(name, it)| format!("{:?}={},", name.get_ref(), self.canonical_value(key, it.get_ref())))
                    .collect()
            }
            DeValue::String(_) => format!("{:?}", self.expand(key, value).unwrap_or_default()),
            other => format!("{other:?}"),
        }
    }

    pub fn secret(&self, key: &str) -> Result<Option<Secret>, ConfigError> {
        Ok(self.text(key)?.map(Secret::new))
    }

    /// A list of strings. A single string is a list of one.
    pub fn texts(&self, key: &str) -> Result<Option<Vec<String>>, ConfigError> {
        let Some(value) = self.get(key) else { return Ok(None) };
        let items = match value.get_ref() {
            DeValue::Array(items) => items.iter().collect(),
            DeValue::String(_) => vec![value],
            _ => return Err(self.error(key, "must be a list of texts, such as [\"a\", \"b*\"]")),
        };
        items
            .into_iter()
            .map(|item| Ok(self.expand(key, item.get_ref())?.trim().to_owned()))
            .collect::<Result<_, _>>()
            .map(Some)
    }

    pub fn globs(&self, key: &str) -> Result<Option<Globs>, ConfigError> {
        let explain = |error| self.error(key, format!("{error}. Use * for any text and ? for one character"));
        self.texts(key)?.map(|patterns| Globs::new(patterns).map_err(explain)).transpose()
    }

    /// `true` or `false`, also in quotes, so that it can come from the environment.
    pub fn flag(&self, key: &str) -> Result<Option<bool>, ConfigError> {
        const HINT: &str = "must be true or false";
        match self.get(key).map(Spanned::get_ref) {
            None => Ok(None),
            Some(&DeValue::Boolean(flag)) => Ok(Some(flag)),
            Some(DeValue::String(_)) => self.parsed(key, |text| text.to_lowercase().parse().map_err(|_| HINT.into())),
            Some(_) => Err(self.error(key, HINT)),
        }
    }

    /// A number or a string, as text.
    pub fn number_text(&self, key: &str) -> Result<Option<String>, ConfigError> {
        match self.get(key).map(Spanned::get_ref) {
            Some(DeValue::Integer(integer)) => Ok(Some(integer.to_string())),
            Some(DeValue::Float(float)) => Ok(Some(float.as_str().into())),
            _ => self.parsed(key, |text| Ok(text.into())),
        }
    }

    /// A whole number, also in quotes.
    pub fn number(&self, key: &str, allowed: RangeInclusive<u32>) -> Result<Option<u32>, ConfigError> {
        let Some(number) = self.number_text(key)?.map(|text| text.parse().ok()) else { return Ok(None) };
        let hint = || self.error(key, format!("must be a whole number from {} to {}", allowed.start(), allowed.end()));
        number.filter(|number| allowed.contains(number)).map(Some).ok_or_else(hint)
    }

    pub fn duration(&self, key: &str, allowed: RangeInclusive<Duration>) -> Result<Option<Duration>, ConfigError> {
        if self.get(key).is_some_and(|value| !value.get_ref().is_str()) {
            return Err(self.error(key, "needs a unit and quotes, as in \"500ms\", \"10s\" or \"1h\""));
        }
        self.parsed(key, |text| values::duration_in(text, allowed))
    }

    /// A path, which starts at the file's folder if it is relative.
    pub fn path(&self, key: &str) -> Result<Option<PathBuf>, ConfigError> {
        self.parsed(key, |text| match text {
            "" => Err("is empty: give a path".into()),
            // "C:\new" is valid TOML, but holds a line break.
            _ if text.contains(char::is_control) => Err(r"put a Windows path in single quotes, as in 'C:\data'".into()),
            _ => Ok(self.source.locate(text)),
        })
    }

    /// The certificate or key file that `key` names, read by `parse`.
    pub fn file<T>(&self, key: &str, parse: fn(Vec<u8>) -> Result<T, &'static str>) -> Result<Option<T>, ConfigError> {
        let Some(path) = self.path(key)? else { return Ok(None) };
        let bytes = contents(&path).map_err(|error| self.error(key, format!("cannot read {path:?}: {error}")))?;
        parse(bytes).map(Some).map_err(|hint| self.error(key, format!("{path:?} {hint}")))
    }

    /// The key `enabled`, which is true by default.
    pub fn is_enabled(&self) -> Result<bool, ConfigError> {
        Ok(self.flag("enabled")?.unwrap_or(true))
    }
}

fn contents(path: &Path) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if std::fs::File::open(path)?.take(MAX_FILE).read_to_end(&mut bytes)? as u64 == MAX_FILE {
        return Err(io::Error::other("it is too large for a certificate or a key"));
    }
    // Windows saves text with a byte order mark, and often as UTF-16.
    Ok(match encoding_rs::Encoding::for_bom(&bytes) {
        Some((encoding, _)) => encoding.decode(&bytes).0.into_owned().into_bytes(),
        None => bytes,
    })
}
