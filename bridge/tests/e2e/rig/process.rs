//! The binary as a process.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};

use tempfile::TempDir;

/// `FIELDBRIDGE` names another binary to test, such as an earlier release.
fn binary() -> Command {
    Command::new(std::env::var_os("FIELDBRIDGE").unwrap_or_else(|| env!("CARGO_BIN_EXE_fieldbridge").into()))
}

pub struct Finished {
    pub status: i32,
    pub out: String,
    pub errors: String,
}

/// Runs a command to its end, with `input` as its standard input.
pub async fn cli(arguments: &[&str], input: &[u8]) -> Finished {
    let mut file = tempfile::NamedTempFile::new().unwrap();
    file.write_all(input).unwrap();
    let mut command = binary();
    command.args(arguments).stdin(file.reopen().unwrap());
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
    Finished { status: output.status.code().unwrap(), out: text(&output.stdout), errors: text(&output.stderr) }
}

/// A long-running command in a folder of its own. It is killed when dropped, and a failed test shows its log.
pub struct Process {
    pub folder: TempDir,
    #[cfg(target_os = "linux")]
    pub host: super::host::Host,
    log: tempfile::NamedTempFile,
    child: Option<Child>,
}

impl Process {
    pub fn new(config: &str) -> Self {
        let process = Self::in_empty_folder();
        fs::write(process.config_file(), config).unwrap();
        process
    }

    pub fn in_empty_folder() -> Self {
        Self {
            folder: TempDir::new().unwrap(),
            #[cfg(target_os = "linux")]
            host: super::host::Host::new(),
            log: tempfile::NamedTempFile::new().unwrap(),
            child: None,
        }
    }

    pub fn config_file(&self) -> PathBuf {
        self.folder.path().join("fieldbridge.toml")
    }

    /// Replaces the last `old` in the configuration. An empty one stands for the end.
    #[cfg(unix)]
    pub fn edit(&self, old: &str, new: &str) {
        let text = fs::read_to_string(self.config_file()).unwrap();
        let (before, after) = text.rsplit_once(old).unwrap();
        fs::write(self.config_file(), [before, new, after].concat()).unwrap();
    }

    pub fn start(&mut self) {
        self.start_with(&["run"]);
    }

    pub fn start_with(&mut self, arguments: &[&str]) {
        self.kill();
        let log = || File::options().append(true).open(self.log.path()).unwrap();
        let mut command = binary();
        command
            .args(arguments)
            .current_dir(&self.folder)
            .env("TZ", "UTC")
            .stdin(Stdio::null())
            .stdout(log())
            .stderr(log());
        #[cfg(target_os = "linux")]
        self.host.preload_into(&mut command);
        self.child = Some(command.spawn().unwrap());
    }

    /// Its standard output and error, of all its runs.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.log.path()).unwrap()).into_owned()
    }

    /// As a power cut would.
    pub fn kill(&mut self) {
        if let Some(mut child) = self.child.take() {
            child.kill().and_then(|()| child.wait()).unwrap();
        }
    }

    /// As a frozen virtual machine would. Its sockets still take connections and data.
    #[cfg(unix)]
    pub fn pause(&self) {
        self.signal("STOP");
    }

    #[cfg(unix)]
    pub fn resume(&self) {
        self.signal("CONT");
    }

    /// Asks it to stop, and gives its exit status.
    #[cfg(unix)]
    pub async fn terminate(&mut self) -> i32 {
        self.signal("TERM");
        self.exit_status().await
    }

    /// Sends SIGHUP, and gives what is logged up to the verdict.
    #[cfg(unix)]
    pub async fn reload(&self) -> String {
        let start = self.log().len();
        self.signal("HUP");
        super::until(async || {
            let news = self.log().split_off(start);
            if news.contains("is reloaded") || news.contains("reload is refused") { Ok(news) } else { Err(news) }
        })
        .await
    }

    #[cfg(unix)]
    fn signal(&self, name: &str) {
        let id = self.child.as_ref().unwrap().id();
        assert!(Command::new("sh").args(["-c", &format!("kill -{name} {id}")]).status().unwrap().success());
    }

    pub async fn exit_status(&mut self) -> i32 {
        let child = self.child.as_mut().unwrap();
        super::until(async || child.try_wait().unwrap().ok_or_else(|| "it still runs".into())).await.code().unwrap()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            eprintln!("{log}");
        } else {
            assert!(!log.contains("panicked"), "{log}");
        }
    }
}
