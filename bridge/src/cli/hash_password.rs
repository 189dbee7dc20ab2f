//! `hash-password`.

use std::io::{self, IsTerminal, Read, Write};

use super::CliError;

/// The password is never an argument: those show in the shell's history and in the list of processes.
pub fn hash_password() -> Result<(), CliError> {
    let unreadable = |error| CliError::Failed(format!("cannot read the password: {error}"));
    let password = if io::stdin().is_terminal() {
        let first = rpassword::prompt_password("Password: ").map_err(unreadable)?;
        let is_same = rpassword::prompt_password("Once more: ").map_err(unreadable)? == first;
        is_same.then_some(first).ok_or_else(|| CliError::Usage("the two differ: try again".into()))?
    } else {
        let mut text = String::new();
        io::stdin().take(4096).read_to_string(&mut text).map_err(unreadable)?;
        text.trim_start_matches('\u{feff}').lines().next().unwrap_or_default().to_owned()
    };
    if password.is_empty() {
        return Err(CliError::Usage("the password is empty: type one, or give it on standard input".into()));
    }
    Ok(writeln!(io::stdout(), "{}", crate::access::hash(&password)?)?)
}
