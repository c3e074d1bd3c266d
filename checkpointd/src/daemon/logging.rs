//! The daemon's own log, on standard error.

use std::io::IsTerminal;
use std::sync::Mutex;

use clap::ValueEnum;
use serde::Deserialize;
use tracing::Level;

use crate::supervise::Sink;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, ValueEnum, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Clone, Copy, Debug)]
pub struct Logging {
    pub format: LogFormat,
    pub level: LogLevel,
}

impl Logging {
    pub(super) fn start(self, stderr: Sink) {
        let level = match self.level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
        };
        let log = tracing_subscriber::fmt()
            .with_writer(Mutex::new(stderr))
            .with_target(false)
            .with_max_level(level);
        let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        match self.format {
            LogFormat::Text => log.with_ansi(has_colour).init(),
            LogFormat::Json => log.json().flatten_event(true).init(),
        }
    }
}
