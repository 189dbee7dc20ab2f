//! Clients' certificates. The library files an unknown one under `rejected`, and looks in `trusted` for each session.

use std::cmp::Reverse;
use std::collections::HashSet;
use std::convert::Infallible;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use opcua::crypto::CertificateStore;
use tracing::warn;

use super::{Certificate, FOLDER};

const MAX_REJECTED: usize = 100;
const REVIEW_PERIOD: Duration = Duration::from_secs(1);
/// In one review, so that many unknown clients do not flood the log.
const MAX_LOGGED: usize = 3;

pub struct Clients {
    pub(in crate::outputs::opcua) folder: PathBuf,
}

pub struct Client {
    pub certificate: Certificate,
    pub is_trusted: bool,
    path: PathBuf,
}

impl Clients {
    pub fn in_data_dir(data_dir: &Path) -> Self {
        Self { folder: data_dir.join(FOLDER) }
    }

    pub(super) fn make_folders(&self) -> io::Result<()> {
        fs::create_dir_all(self.trusted()).and_then(|()| fs::create_dir_all(self.rejected()))
    }

    fn trusted(&self) -> PathBuf {
        CertificateStore::new(&self.folder).trusted_certs_dir()
    }

    fn rejected(&self) -> PathBuf {
        CertificateStore::new(&self.folder).rejected_certs_dir()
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
                // The library accepts no other file name, and a file in `rejected` overrides one in `trusted`.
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
        if let Some(defect) = certificate.defect() {
            return Err(format!("this certificate cannot be used, since {defect}"));
        }
        let place = self.trusted().join(file_name(certificate));
        for Client { path, .. } in &copies {
            let moved = self.make_folders().and_then(|()| fs::rename(path, &place));
            moved.map_err(|error| format!("cannot move {path:?} to {place:?}: {error}"))?;
        }
        Ok(certificate.clone())
    }

    /// Logs each rejected client, which the library does not. Run on the server's thread, it sees no half-written file.
    pub(in crate::outputs::opcua) async fn watch(&self) -> Infallible {
        let mut known = HashSet::new();
        loop {
            let waiting = self.prune();
            let new = waiting.iter().filter(|path| !known.contains(*path));
            for certificate in new.filter_map(|path| Certificate::from_der(&fs::read(path).ok()?)).take(MAX_LOGGED) {
                warn!(
                    "OPC UA: rejected the certificate of {:?}. If that client is yours, run `fieldbridge certificates trust {}`",
                    format!("{:.200}", certificate.subject()),
                    certificate.thumbprint()
                );
            }
            known = waiting.into_iter().collect();
            tokio::time::sleep(REVIEW_PERIOD).await;
        }
    }

    /// Gives the rejected files that stay.
    fn prune(&self) -> Vec<PathBuf> {
        // A full disk leaves an empty file, which would bar its client for good.
        let is_empty = |path: &PathBuf| fs::metadata(path).is_ok_and(|file| file.len() == 0);
        let files = newest_first(&self.rejected()).unwrap_or_default();
        let (empty, mut kept): (Vec<_>, Vec<_>) = files.into_iter().partition(is_empty);
        for path in kept.split_off(kept.len().min(MAX_REJECTED)).into_iter().chain(empty) {
            let _ = fs::remove_file(path);
        }
        kept
    }
}

fn file_name(certificate: &Certificate) -> String {
    CertificateStore::cert_file_name(&certificate.opaque)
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
    use std::time::SystemTime;

    use super::*;

    #[test]
    fn only_the_newest_rejected_files_stay_and_no_empty_one() {
        let data_dir = tempfile::tempdir().unwrap();
        let clients = Clients::in_data_dir(data_dir.path());
        clients.make_folders().unwrap();
        let path = |number: u64| clients.rejected().join(format!("{number}.der"));
        for number in 0..=120 {
            let file = fs::File::create(path(number)).unwrap();
            file.set_len(u64::from(number != 120)).unwrap();
            file.set_modified(SystemTime::UNIX_EPOCH + Duration::from_hours(500_000 + number)).unwrap();
        }
        let newest: Vec<_> = (20..120).rev().map(path).collect();
        assert_eq!(clients.prune(), newest);
        assert_eq!(newest_first(&clients.rejected()).unwrap(), newest);
    }
}
