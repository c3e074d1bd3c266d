//! The daemon's own log, on standard error.

use std::io::IsTerminal;
use std::sync::Mutex;

use tracing::Level;

use crate::output::Sink;
use crate::settings::{LogFormat, LogLevel};

pub fn start(stderr: Sink, format: LogFormat, level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    let log = tracing_subscriber::fmt()
        .with_writer(Mutex::new(stderr))
        .with_target(false)
        .with_max_level(level);
    match format {
        LogFormat::Text => {
            log.with_ansi(
                std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none(),
            )
            .init();
        }
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
}
