//! Sends the log to standard error, the journal or syslog, each line with its priority.

use std::ffi::CString;
use std::fmt::{Display, Write as _};
use std::io::{self, Write as _};
use std::sync::atomic::{AtomicBool, Ordering};

use log::{Level, Log, Metadata, Record};

const DEFAULT_FILTER: &str = "error,fuser=off,ringfs=info";

static STDERR_IS_JOURNAL: AtomicBool = AtomicBool::new(false);
static USES_SYSLOG: AtomicBool = AtomicBool::new(false);

/// The inner logger filters by `RUST_LOG`, and writes to a terminal or a file.
struct Logger(env_logger::Logger);

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        self.0.enabled(metadata)
    }

    fn log(&self, record: &Record) {
        if self.0.matches(record) && !send_to_system_log(record.level(), record.args()) {
            self.0.log(record);
        }
    }

    fn flush(&self) {}
}

pub fn start() {
    let filter = env_logger::Env::default().default_filter_or(DEFAULT_FILTER);
    let logger = env_logger::Builder::from_env(filter)
        .format_timestamp_millis()
        .format_target(false)
        .build();
    stderr_has_changed();
    log::set_max_level(logger.filter());
    log::set_logger(Box::leak(Box::new(Logger(logger)))).expect("logging starts once");
}

pub fn use_syslog() {
    USES_SYSLOG.store(true, Ordering::Relaxed);
}

/// systemd names the journal's stream in a variable, which a redirected process inherits too.
pub fn stderr_has_changed() {
    let stderr = nix::sys::stat::fstat(io::stderr()).ok();
    let stream = stderr.map(|stderr| format!("{}:{}", stderr.st_dev, stderr.st_ino));
    let is_journal = stream.is_some() && stream == std::env::var("JOURNAL_STREAM").ok();
    STDERR_IS_JOURNAL.store(is_journal, Ordering::Relaxed);
}

/// For the error that ends the process. `RUST_LOG` cannot hide it.
pub fn fatal(message: impl Display) {
    if !send_to_system_log(Level::Error, &message) {
        eprintln!("{message}");
    }
}

/// `false` if the log goes to neither syslog nor the journal. Both add the time themselves.
pub fn send_to_system_log(level: Level, message: impl Display) -> bool {
    let priority = match level {
        Level::Error => libc::LOG_ERR,
        Level::Warn => libc::LOG_WARNING,
        Level::Info => libc::LOG_INFO,
        Level::Debug | Level::Trace => libc::LOG_DEBUG,
    };
    if USES_SYSLOG.load(Ordering::Relaxed) {
        let text = CString::new(message.to_string().replace('\0', "\\0")).unwrap_or_default();
        // SAFETY: both strings end with a zero byte, and the format takes exactly one string.
        unsafe { libc::syslog(libc::LOG_DAEMON | priority, c"%s".as_ptr(), text.as_ptr()) };
    } else if STDERR_IS_JOURNAL.load(Ordering::Relaxed) {
        // The journal takes each line for a message of its own.
        let mut text = String::new();
        for line in message.to_string().lines() {
            let _ = writeln!(text, "<{priority}>{line}");
        }
        let _ = io::stderr().write_all(text.as_bytes());
    } else {
        return false;
    }
    true
}
