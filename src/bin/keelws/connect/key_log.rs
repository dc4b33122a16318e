//! `SSLKEYLOGFILE`: the secrets with which Wireshark reads a capture (RFC 9850).
//!
//! rustls has such a log too, but it lets other users read the file, and hides a failure to open it.

use crate::stdio::say;
use keelws::tls::rustls::KeyLog;
use std::fs::{File, OpenOptions};
use std::io::{self, Write};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

#[derive(Debug)]
pub struct KeyFile {
    path: PathBuf,
    /// It is opened for the first secret, so that a plain connection leaves no file behind.
    file: OnceLock<Option<File>>,
}

impl KeyFile {
    pub fn from_environment() -> Option<Arc<Self>> {
        let path = std::env::var_os("SSLKEYLOGFILE").filter(|path| !path.is_empty())?;
        Some(Arc::new(Self { path: path.into(), file: OnceLock::new() }))
    }

    fn open(&self) -> Option<File> {
        let mut options = OpenOptions::new();
        #[cfg(unix)]
        std::os::unix::fs::OpenOptionsExt::mode(&mut options, 0o600);
        options.append(true).create(true).open(&self.path).map_err(|error| self.warn(&error)).ok()
    }

    fn warn(&self, error: &io::Error) {
        say(format!("warning: cannot write to SSLKEYLOGFILE {}: {error}", self.path.display()));
    }
}

impl KeyLog for KeyFile {
    fn log(&self, label: &str, client_random: &[u8], secret: &[u8]) {
        let Some(mut file) = self.file.get_or_init(|| self.open()).as_ref() else { return };
        let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
        let line = format!("{label} {} {}\n", hex(client_random), hex(secret));
        if let Err(error) = file.write_all(line.as_bytes()) {
            self.warn(&error);
        }
    }
}
