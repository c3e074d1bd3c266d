//! The daemon's own log, on standard error.

use std::io::IsTerminal;
use std::sync::{Arc, Mutex};

use clap::ValueEnum;
use serde::Deserialize;
use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Subscriber};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};
use tracing_subscriber::util::SubscriberInitExt;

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
    pub(super) fn start(self, stderr: Sink, warnings: Option<Warnings>) {
        let level = match self.level {
            LogLevel::Error => Level::ERROR,
            LogLevel::Warn => Level::WARN,
            LogLevel::Info => Level::INFO,
            LogLevel::Debug => Level::DEBUG,
        };
        let log =
            tracing_subscriber::fmt::layer().with_writer(Mutex::new(stderr)).with_target(false);
        let has_colour = std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
        let log = match self.format {
            LogFormat::Text => log.with_ansi(has_colour).boxed(),
            LogFormat::Json => log.json().flatten_event(true).boxed(),
        };
        let filter = LevelFilter::from_level(level);
        tracing_subscriber::registry().with(log).with(warnings).with(filter).init();
    }
}

/// The log's warnings and errors, until someone has passed them on.
#[derive(Clone, Default)]
pub(super) struct Warnings(Arc<Mutex<Vec<String>>>);

impl Warnings {
    const MOST_KEPT: usize = 100;

    /// Keeps those for which `deliver` returns false.
    pub fn pass_on(&self, deliver: impl Fn(&str) -> bool) {
        self.0.lock().unwrap().retain(|text| !deliver(text));
    }
}

impl<S: Subscriber> Layer<S> for Warnings {
    fn on_event(&self, event: &Event, _: Context<S>) {
        if *event.metadata().level() > Level::WARN {
            return;
        }
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            let mut kept = self.0.lock().unwrap();
            if field.name() == "message" && kept.len() < Self::MOST_KEPT {
                kept.push(format!("{value:?}"));
            }
        });
    }
}
