//! The TOML reader: sections, values, and errors with their lines. Each part of the bridge reads its own keys with it.

mod fingerprint;
pub mod moment;
mod section;
mod source;
pub mod values;

pub use fingerprint::Fingerprint;
pub use section::Section;
pub use source::{ConfigError, Source};
pub use values::Secret;
