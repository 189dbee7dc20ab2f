//! The text of a configuration file, however an editor saved it.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1251};
use toml::de::DeTable;

const MAX_BYTES: u64 = 16 << 20;

/// What is wrong with a configuration, and how to correct it. It never quotes a secret.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct ConfigError {
    pub line: Option<usize>,
    pub message: String,
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.line.iter().try_for_each(|line| write!(f, "line {line}: "))?;
        f.write_str(&self.message)
    }
}

pub struct Source {
    text: String,
    /// Where relative paths start.
    pub(crate) folder: PathBuf,
    pub(super) environment: fn(&str) -> Option<String>,
    is_confined: bool,
}

impl Source {
    pub fn read(file: &Path) -> Result<Self, ConfigError> {
        let whole = |message| ConfigError { line: None, message };
        let mut bytes = Vec::new();
        let hint = "Name the file with --config, or write one like this:\n\n\
                    [devices.boiler]\nkind = \"uvp280\"\naddress = \"192.168.1.3\"";
        let read = std::fs::File::open(file).and_then(|file| file.take(MAX_BYTES + 1).read_to_end(&mut bytes));
        read.map_err(|error| whole(format!("cannot be read: {error}. {hint}")))?;
        if bytes.len() as u64 > MAX_BYTES {
            return Err(whole("is larger than 16 MiB: is it the right file?".into()));
        }
        Ok(Self::new(&bytes, file.parent().unwrap_or(Path::new(""))))
    }

    pub fn new(bytes: &[u8], folder: &Path) -> Self {
        let text = decode(bytes).replace("\r\n", "\n").replace('\r', "\n");
        // Editors of the DOS era end a file with Ctrl-Z.
        let text = text.trim_end_matches(['\u{1a}', '\0']).to_owned();
        Self { text, folder: folder.to_owned(), environment: |name| std::env::var(name).ok(), is_confined: false }
    }

    /// Lets every path stand for the folder itself, so that a fuzzer's text can name no file.
    pub fn confined(self) -> Self {
        Self { is_confined: true, ..self }
    }

    pub(super) fn locate(&self, path: &str) -> PathBuf {
        if self.is_confined { self.folder.clone() } else { self.folder.join(path) }
    }

    /// Takes each `${NAME}` from `environment` instead of the process's own.
    pub fn with_environment(self, environment: fn(&str) -> Option<String>) -> Self {
        Self { environment, ..self }
    }

    pub(crate) fn text(&self) -> &str {
        &self.text
    }

    pub(crate) fn parse(&self) -> Result<DeTable<'_>, ConfigError> {
        DeTable::parse(&self.text).map(toml::Spanned::into_inner).map_err(|error| {
            let line = error.span().map(|span| self.line_at(span.start));
            let written = line.and_then(|line| self.text.lines().nth(line - 1)).unwrap_or_default();
            ConfigError { line, message: format!("{}. {}", error.message().trim(), hint(error.message(), written)) }
        })
    }

    pub(super) fn line_at(&self, offset: usize) -> usize {
        self.text.bytes().take(offset).filter(|&byte| byte == b'\n').count() + 1
    }
}

fn decode(bytes: &[u8]) -> String {
    // With no byte order mark, UTF-16 shows in the zero half of the first character, which is ASCII in any valid file.
    let guess = match bytes {
        [0, 1..=0x7f, ..] => UTF_16BE,
        [1..=0x7f, 0, ..] => UTF_16LE,
        _ if Encoding::for_bom(bytes).is_some() => UTF_8,
        // Line by line, so that one comment from another editor does not turn every name into gibberish.
        _ => {
            let lines = bytes.split_inclusive(|&byte| byte == b'\n');
            return lines
                .map(|line| str::from_utf8(line).map_or_else(|_| WINDOWS_1251.decode(line).0, Into::into))
                .collect();
        }
    };
    guess.decode(bytes).0.into_owned()
}

fn hint(complaint: &str, line: &str) -> &'static str {
    if complaint.contains("duplicate") {
        "Each key and each [section] may stand only once"
    } else if line.contains(['“', '”', '„', '«', '»', '‘', '’']) {
        "Use straight quotes, as in \"text\""
    } else if line.contains('\u{a0}') {
        "The line has a no-break space: type its blanks again"
    } else if line.contains('\\') {
        r"Put a Windows path in single quotes, as in 'C:\fieldbridge\data'"
    } else if line.trim_start().starts_with('[') {
        "A section starts like [devices.boiler], or [devices.\"котёл 1\"] for a name with other letters or blanks"
    } else {
        "A setting is written key = \"text\", with the quotes, and a comment starts with #"
    }
}
