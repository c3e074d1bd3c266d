//! `--replica`: resuming from object storage, and keeping a copy of the checkpoints there.

mod resume;
mod uploader;

use std::fmt;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use job::host::control::{Reply, Request};
use job::host::{Directory, JobState, Status};
use store::replica::{Bucket, Replica};
use tracing::{error, info};

pub use self::resume::{Beginning, download, note_unchecked, resume};
pub use self::uploader::Uploader;
use crate::events::Event;
use crate::run::Daemon;
use crate::settings::{Settings, Span};
use crate::start::show;

const DEFAULT_WAIT: Duration = Duration::from_secs(30);

/// The uploader sends no event.
const POLL: Duration = Duration::from_millis(10);

/// A wait that is longer than this is announced.
const QUIET_WAIT: Duration = Duration::from_secs(1);

/// Where the replica is, and how long the daemon waits for it at its end.
pub struct Target {
    bucket: Arc<dyn Bucket>,
    wait: Duration,
}

impl Target {
    pub fn new(url: &str, wait: Option<Span>) -> Result<Self> {
        let bucket = bucket::connect(url).context("cannot use --replica")?;
        Ok(Self { bucket, wait: wait.map_or(DEFAULT_WAIT, |span| span.0) })
    }

    fn url(&self) -> &str {
        self.bucket.url()
    }

    fn open(&self, directory: &Directory, settings: &Settings) -> Replica {
        let command = show(&settings.shown_commands());
        Replica::new(self.bucket.clone(), directory.receipt_path(), settings.store, command)
    }
}

impl fmt::Debug for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.url())
    }
}

/// Gives the last upload its time, and says how it went. A stop signal ends the wait. Afterwards the
/// directory's lock may go.
pub fn finish(daemon: &Daemon) {
    let (Some(target), Some(uploader)) = (&daemon.settings.replica, &daemon.uploader) else {
        return;
    };
    let (url, began, mut announced) = (target.url(), Instant::now(), false);
    // A job that was complete already has never had a supervisor.
    daemon.events.set_starting(false);
    uploader.hurry();
    while uploader.has_work() && began.elapsed() < target.wait {
        if began.elapsed() >= QUIET_WAIT && !std::mem::replace(&mut announced, true) {
            info!(
                "waiting up to {} for the upload to {url}",
                humantime::format_duration(target.wait)
            );
        }
        match daemon.events.receiver.recv_timeout(POLL) {
            Ok(Event::StopSignal) => break,
            Ok(Event::Request(Request::Status, client)) => client.reply_status(&Status {
                state: JobState::Stopping,
                ..uploader.describe(daemon.settings.status())
            }),
            Ok(Event::Request(_, client)) => {
                client.reply(&Reply::Failed("the job has ended".into()))
            }
            _ => {}
        }
    }
    uploader.dismiss();
    let status = uploader.status();
    match (status.checkpoint, status.lag_seconds > 0.0) {
        (Some(id), false) => info!("the replica {url} has checkpoint {id}"),
        (None, false) => {}
        (held, true) => error!(
            "THE REPLICA IS BEHIND: {url} {}, so the newest state is only in {}: {}",
            held.map_or("is not known to have any checkpoint".into(), |id| format!(
                "has checkpoint {id}"
            )),
            daemon.directory.path().display(),
            match (status.error, uploader.has_work()) {
                (Some(cause), false) => cause,
                (Some(cause), true) => format!("{cause}. The same command uploads it"),
                (None, _) =>
                    "the same command goes on with the upload, and --replica-wait gives it longer"
                        .into(),
            }
        ),
    }
}

/// The way out, when someone else has written to the replica.
fn advice_if_taken() -> &'static str {
    "to go on from the replica use an empty --dir, and to go on from this directory choose another --replica"
}
