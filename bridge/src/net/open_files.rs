//! The process's limit of open files, in which every socket counts.

use std::io;

use tracing::warn;

/// The most connections that a driver opens to one device.
const FILES_PER_DEVICE: u64 = 3;
/// For the journal, the listeners and a usual number of clients.
const RESERVED_FILES: u64 = 256;
/// Linux allows no more by default, and other systems refuse "unlimited".
const WANTED_FILES: u64 = 1 << 20;

pub(super) const HINT: &str = "Raise the hard limit of open files: `LimitNOFILE` in a systemd unit, `--ulimit nofile` \
    for a container, or `nofile` in /etc/security/limits.conf";

/// Raises the soft limit to the hard one, and warns if that may be too low. It does nothing on a system with no limit.
pub fn raise_file_limit(devices: usize) {
    let needed = RESERVED_FILES + FILES_PER_DEVICE * devices as u64;
    match rlimit::increase_nofile_limit(WANTED_FILES) {
        Ok(limit) if limit >= needed => {}
        Ok(limit) => warn!("the hard limit of open files is {limit}, and {devices} devices may need {needed}. {HINT}"),
        Err(error) => warn!("the limit of open files cannot be raised, and {needed} may be needed: {error}"),
    }
}

/// `ErrorKind` has no name for this error.
pub(super) fn is_exhausted(error: &io::Error) -> bool {
    const EMFILE: i32 = 24;
    cfg!(unix) && error.raw_os_error() == Some(EMFILE)
}
