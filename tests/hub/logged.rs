//! What all tests of this process log, down to the level `info`.

use std::sync::Mutex;

struct Lines(Mutex<Vec<String>>);

static LINES: Lines = Lines(Mutex::new(Vec::new()));

impl log::Log for Lines {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, record: &log::Record) {
        self.0.lock().unwrap().push(record.args().to_string());
    }

    fn flush(&self) {}
}

/// Runs `action`, and returns the lines with `mark` that were logged meanwhile.
pub fn logged(mark: &str, action: impl FnOnce()) -> Vec<String> {
    let _ = log::set_logger(&LINES);
    log::set_max_level(log::LevelFilter::Info);
    action();
    LINES.0.lock().unwrap().extract_if(.., |line| line.contains(mark)).collect()
}
