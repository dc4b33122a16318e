//! Standard output and error, either of which may be closed, broken or full.

use std::fmt::Display;
use std::io::{self, Write};

pub type Output = cfg_select! { unix => std::fs::File, _ => io::Stdout };

/// Tells the user something, in the command's name.
pub fn say(text: impl Display) {
    note(format_args!("keelws: {text}"));
}

/// Writes a line to standard error, in one piece. A failure has nowhere to be reported.
pub fn note(line: impl Display) {
    let _ = io::stderr().write_all(format!("{line}\n").as_bytes());
}

/// Standard output for what must not get lost. `io::stdout` takes a bad descriptor for a success.
pub fn output() -> io::Result<Output> {
    cfg_select! {
        unix => std::os::fd::AsFd::as_fd(&io::stdout()).try_clone_to_owned().map(Output::from),
        _ => Ok(io::stdout()),
    }
}

/// Rust's runtime puts `/dev/null` in the place of a closed standard output, after which nothing
/// tells that from a user's `>/dev/null`. This runs earlier, and opens it for reading only, so that
/// writes still fail.
#[cfg(target_os = "linux")]
#[allow(unsafe_code)]
#[used]
// SAFETY: the section holds pointers to C functions, and this one needs nothing of the runtime.
#[unsafe(link_section = ".init_array")]
static KEEP_CLOSED_OUTPUT_UNWRITABLE: extern "C" fn() = {
    extern "C" fn before_main() {
        // SAFETY: the path is a C string, and no descriptor is touched that anything owns.
        unsafe {
            if libc::fcntl(libc::STDOUT_FILENO, libc::F_GETFD) < 0 {
                // If standard input is closed too, this takes its place as well.
                let null = libc::open(c"/dev/null".as_ptr(), libc::O_RDONLY);
                libc::dup2(null, libc::STDOUT_FILENO);
            }
        }
    }
    before_main
};
