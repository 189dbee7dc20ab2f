//! `certificates`: the OPC UA clients that are trusted, and those that were rejected.

use std::io::{self, Write};

use clap::{Args, Subcommand};
use jiff::Timestamp;

use super::{CliError, ShardedFile};
use crate::outputs::opcua::certificates::{Certificate, Clients};

/// Fewer digits could name a certificate that was made to look like the right one.
const THUMBPRINT_DIGITS: usize = 40;

#[derive(Args)]
pub struct Options {
    #[command(subcommand)]
    action: Action,
    #[command(flatten)]
    input: ShardedFile,
}

#[derive(Subcommand)]
enum Action {
    /// Show the rejected and the trusted certificates
    List,
    /// Trust a rejected certificate. A running bridge needs no restart
    Trust {
        /// Its SHA-1 thumbprint, from `list`. Compare it with the one that the client shows
        #[arg(value_parser = thumbprint)]
        thumbprint: String,
    },
}

pub fn certificates(options: &Options) -> Result<(), CliError> {
    let clients = Clients::in_data_dir(&options.input.load()?.data_dir);
    let mut out = io::stdout().lock();
    match &options.action {
        Action::List => {
            let all = clients.list()?;
            if all.is_empty() {
                writeln!(out, "No certificates yet. A client's appears here once it has tried a secure endpoint.")?;
            }
            for client in all {
                describe(&mut out, if client.is_trusted { "trusted" } else { "rejected" }, &client.certificate)?;
            }
        }
        Action::Trust { thumbprint } => describe(&mut out, "trusted", &clients.trust(thumbprint)?)?,
    }
    Ok(())
}

fn describe(out: &mut impl Write, status: &str, certificate: &Certificate) -> io::Result<()> {
    let (from, until) = certificate.validity();
    writeln!(out, "{status:<10} {}", certificate.thumbprint())?;
    writeln!(out, "  subject  {:?}", certificate.subject())?;
    writeln!(out, "  URI      {:?}", certificate.uri().unwrap_or_default())?;
    writeln!(out, "  valid    {from} to {until}")?;
    certificate.defect(Timestamp::now()).map_or(Ok(()), |defect| writeln!(out, "  unusable {defect}"))
}

/// Clients show it in either case, and often in pairs.
fn thumbprint(text: &str) -> Result<String, String> {
    // Windows puts an invisible left-to-right mark before it.
    let digits = text.replace(|it: char| it.is_whitespace() || ":-\u{200e}".contains(it), "").to_ascii_lowercase();
    let is_valid = digits.len() == THUMBPRINT_DIGITS && digits.bytes().all(|byte| byte.is_ascii_hexdigit());
    let hint = || format!("give all {THUMBPRINT_DIGITS} hexadecimal digits that `fieldbridge certificates list` shows");
    is_valid.then_some(digits).ok_or_else(hint)
}
