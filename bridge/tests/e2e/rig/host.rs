//! The wall clock and the disk as one process sees them. `host.c` is preloaded into it, and obeys two files.

use std::fs;
use std::process::Command;
use std::sync::LazyLock;

use jiff::SignedDuration;
use tempfile::TempDir;

const LIBRARY: &str = "host.so";
/// A symbolic link whose target is a number of seconds, so that one system call reads it whole.
const CLOCK_OFFSET: &str = "clock-offset";
const DISK_STALLED: &str = "disk-stalled";

static COMPILED: LazyLock<Vec<u8>> = LazyLock::new(|| {
    let folder = TempDir::new().unwrap();
    fs::write(folder.path().join("host.c"), include_str!("host.c")).unwrap();
    let status = Command::new("cc").args(["-shared", "-fPIC", "-o", LIBRARY, "host.c"]).current_dir(&folder).status();
    assert!(status.expect("the tests need a C compiler named cc").success());
    fs::read(folder.path().join(LIBRARY)).unwrap()
});

pub struct Host(TempDir);

impl Host {
    pub(super) fn new() -> Self {
        let folder = TempDir::new().unwrap();
        fs::write(folder.path().join(LIBRARY), &*COMPILED).unwrap();
        Self(folder)
    }

    pub(super) fn preload_into(&self, command: &mut Command) {
        let files = [("LD_PRELOAD", LIBRARY), ("HOST_CLOCK_OFFSET", CLOCK_OFFSET), ("HOST_DISK_STALLED", DISK_STALLED)];
        command.envs(files.map(|(variable, name)| (variable, self.0.path().join(name))));
    }

    /// The host's clock minus the true time, in whole seconds. It holds at once, and across restarts.
    pub fn set_clock_offset(&self, offset: SignedDuration) {
        let draft = self.0.path().join("draft");
        std::os::unix::fs::symlink(offset.as_secs().to_string(), &draft).unwrap();
        fs::rename(draft, self.0.path().join(CLOCK_OFFSET)).unwrap();
    }

    /// While the disk is stalled, each write and sync of the journal blocks.
    pub fn stall_disk(&self, stalled: bool) {
        let flag = self.0.path().join(DISK_STALLED);
        if stalled { fs::write(flag, "") } else { fs::remove_file(flag) }.unwrap();
    }
}
