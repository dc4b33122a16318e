//! Reads files, any of which may be a pipe.

use super::pem::{self, Pem};
use std::fs::{File, Metadata};
use std::io::{Error, Read, Result};
use std::path::{Path, PathBuf};

/// A hundred times the bundle of all public roots. It keeps an endless device from filling memory.
const LARGEST: u64 = 32 << 20;

/// A pipe gives its bytes once, and opening it again may wait for ever. So a reader remembers what
/// each pipe held, while it reads a regular file anew each time.
#[derive(Clone)]
pub(super) struct Reader {
    pipes: Vec<Pipe>,
}

#[derive(Clone)]
struct Pipe {
    path: PathBuf,
    /// One pipe may go by several paths, such as `/dev/stdin` and `/dev/fd/0`.
    inode: Option<(u64, u64)>,
    bytes: Vec<u8>,
}

impl Reader {
    pub const fn new() -> Self {
        Self { pipes: Vec::new() }
    }

    pub fn read(&mut self, path: &Path) -> Result<Pem> {
        // A named pipe is often removed once it has been read.
        if let Some(pipe) = self.pipe(path) {
            return Ok(Pem::new(path, &pipe.bytes));
        }
        let metadata = path.metadata().map_err(naming(path))?;
        if metadata.is_file() {
            return Ok(Pem::new(path, &contents(path)?));
        }
        let inode = inode(&metadata);
        let bytes = match self.pipes.iter().find(|pipe| inode.is_some() && pipe.inode == inode) {
            Some(pipe) => pipe.bytes.clone(),
            None => contents(path)?,
        };
        let pem = Pem::new(path, &bytes);
        self.pipes.push(Pipe { path: path.into(), inode, bytes });
        Ok(pem)
    }

    /// Like [`read`](Self::read), but it never waits for a pipe.
    pub fn read_again(&mut self, path: &Path) -> Result<Pem> {
        if self.pipe(path).is_none() && !path.metadata().map_err(naming(path))?.is_file() {
            return Err(pem::invalid(path, "it is no longer a regular file"));
        }
        self.read(path)
    }

    pub fn was_pipe(&self, path: &Path) -> bool {
        self.pipe(path).is_some()
    }

    fn pipe(&self, path: &Path) -> Option<&Pipe> {
        self.pipes.iter().find(|pipe| pipe.path == path)
    }
}

/// It leaves out the bytes, which may be those of a private key.
impl std::fmt::Debug for Reader {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_list().entries(self.pipes.iter().map(|pipe| &pipe.path)).finish()
    }
}

fn contents(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let read = File::open(path).and_then(|file| file.take(LARGEST + 1).read_to_end(&mut bytes));
    if read.map_err(naming(path))? as u64 > LARGEST {
        return Err(pem::invalid(path, format!("it is larger than {} MiB", LARGEST >> 20)));
    }
    Ok(bytes)
}

fn inode(_metadata: &Metadata) -> Option<(u64, u64)> {
    #[cfg(unix)]
    use std::os::unix::fs::MetadataExt;
    cfg_select! { unix => Some((_metadata.dev(), _metadata.ino())), _ => None }
}

pub(super) fn naming(path: &Path) -> impl FnOnce(Error) -> Error {
    move |error| Error::new(error.kind(), format!("{}: {error}", path.display()))
}
