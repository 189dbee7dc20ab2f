//! Clients' certificates. Each is a file in `trusted` or in `rejected`.

use std::cmp::Reverse;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::{fs, io};

use jiff::Timestamp;
use opcua::crypto::CertificateStore;
use opcua::types::StatusCode;
use tracing::warn;

use super::{Certificate, FOLDER};
use crate::model::{Moment, excerpt};
use crate::outputs::opcua::log_limit::LogLimit;

const MAX_REJECTED: usize = 100;

pub struct Clients {
    folder: PathBuf,
    warnings: LogLimit,
}

pub struct Client {
    pub certificate: Certificate,
    pub is_trusted: bool,
    path: PathBuf,
}

impl Clients {
    pub fn in_data_dir(data_dir: &Path) -> Self {
        Self { folder: data_dir.join(FOLDER), warnings: LogLimit::default() }
    }

    pub(in crate::outputs::opcua) fn make_folders(&self) -> io::Result<()> {
        fs::create_dir_all(self.trusted()).and_then(|()| fs::create_dir_all(self.rejected()))
    }

    fn trusted(&self) -> PathBuf {
        self.folder.join("trusted")
    }

    fn rejected(&self) -> PathBuf {
        self.folder.join("rejected")
    }

    /// The rejected ones, then the trusted ones.
    pub fn list(&self) -> Result<Vec<Client>, String> {
        let unreadable = |path: &Path, error| format!("cannot read {path:?}: {error}. Run this as the bridge's user");
        let mut clients = Vec::new();
        for folder in [self.rejected(), self.trusted()] {
            for path in newest_first(&folder).map_err(|error| unreadable(&folder, error))? {
                let der = match fs::read(&path) {
                    Err(error) if error.kind() == io::ErrorKind::NotFound => continue,
                    read => read.map_err(|error| unreadable(&path, error))?,
                };
                let Some(certificate) = Certificate::from_der(&der) else { continue };
                // No other file name counts, and a file in `rejected` overrides one in `trusted`.
                let name = file_name(&certificate);
                let is_trusted = path == self.trusted().join(&name) && !self.rejected().join(&name).exists();
                clients.push(Client { certificate, is_trusted, path });
            }
        }
        Ok(clients)
    }

    pub fn trust(&self, thumbprint: &str) -> Result<Certificate, String> {
        let mut copies = self.list()?;
        copies.retain(|client| client.certificate.thumbprint() == thumbprint);
        let Some(Client { certificate, .. }) = copies.first() else {
            let hint = "let the client try to connect, then see `fieldbridge certificates list`";
            return Err(format!("no certificate in {:?} has this thumbprint: {hint}", self.folder));
        };
        if let Some(defect) = certificate.defect(Timestamp::now()) {
            return Err(format!("this certificate cannot be used, since {defect}"));
        }
        let place = self.trusted().join(file_name(certificate));
        for Client { path, .. } in &copies {
            let moved = self.make_folders().and_then(|()| fs::rename(path, &place));
            moved.map_err(|error| format!("cannot move {path:?} to {place:?}: {error}"))?;
        }
        Ok(certificate.clone())
    }

    /// Whether a client may use a session. An unknown certificate is filed under `rejected`, for the user to trust.
    pub(in crate::outputs::opcua) fn admit(
        &mut self,
        certificate: &Certificate,
        from: SocketAddr,
        now: Moment,
    ) -> Result<(), StatusCode> {
        let name = file_name(certificate);
        let is_in = |folder: PathBuf| fs::read(folder.join(&name)).is_ok_and(|der| der == certificate.der);
        let trust =
            || format!("If that client is yours, run `fieldbridge certificates trust {}`", certificate.thumbprint());
        let (status, hint) = if is_in(self.rejected()) {
            return Err(StatusCode::BadSecurityChecksFailed);
        } else if !is_in(self.trusted()) {
            let unsaved = |error| format!("It cannot be saved in {:?} for you to trust: {error}", self.rejected());
            (StatusCode::BadCertificateUntrusted, self.reject(&name, certificate).map_or_else(unsaved, |()| trust()))
        } else if let Some(defect) = certificate.defect(now.wall) {
            (StatusCode::BadCertificateTimeInvalid, format!("It is trusted, but {defect}"))
        } else {
            return Ok(());
        };
        if self.warnings.admits(now.instant) {
            warn!(%from, "OPC UA: rejected the certificate of {}. {hint}", excerpt(&certificate.subject(), 200));
        }
        Err(status)
    }

    fn reject(&self, name: &str, certificate: &Certificate) -> io::Result<()> {
        self.make_folders()?;
        self.prune(MAX_REJECTED - 1);
        fs::write(self.rejected().join(name), &certificate.der)
    }

    fn prune(&self, kept: usize) {
        for path in newest_first(&self.rejected()).unwrap_or_default().into_iter().skip(kept) {
            let _ = fs::remove_file(path);
        }
    }
}

/// The common name and the thumbprint. Trusted files are found by it, so it never changes.
fn file_name(certificate: &Certificate) -> String {
    let name = CertificateStore::cert_file_name(&certificate.opaque);
    // The client chooses the name, and on Windows these could lead out of the folder.
    if cfg!(windows) { name.replace(['\\', ':', '*', '?', '"', '<', '>', '|'], "") } else { name }
}

fn newest_first(folder: &Path) -> io::Result<Vec<PathBuf>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let dated = |entry: fs::DirEntry| {
        let file = entry.metadata().ok().filter(|file| !file.is_dir())?;
        Some((Reverse(file.modified().ok()), entry.path()))
    };
    let mut files: Vec<_> = entries.flatten().filter_map(dated).collect();
    files.sort();
    Ok(files.into_iter().map(|(_, path)| path).collect())
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, SystemTime};

    use super::*;

    #[test]
    fn only_the_newest_rejected_files_stay() {
        let data_dir = tempfile::tempdir().unwrap();
        let clients = Clients::in_data_dir(data_dir.path());
        clients.make_folders().unwrap();
        let path = |number: u64| clients.rejected().join(format!("{number}.der"));
        for number in 0..120 {
            let file = fs::File::create(path(number)).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_hours(500_000 + number)).unwrap();
        }
        let newest: Vec<_> = (20..120).rev().map(path).collect();
        clients.prune(MAX_REJECTED);
        assert_eq!(newest_first(&clients.rejected()).unwrap(), newest);
    }
}
