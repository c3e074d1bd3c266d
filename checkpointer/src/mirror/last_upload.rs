//! The wait for the replica when a job ends.

use std::time::{Duration, Instant};

use job_core::Status;
use tracing::{error, info};

use super::uploader::Uploader;

/// A wait that is longer than this is announced.
const QUIET_WAIT: Duration = Duration::from_secs(1);

pub struct LastUpload {
    uploader: Uploader,
    began: Instant,
    wait: Duration,
    is_announced: bool,
}

impl LastUpload {
    pub(crate) fn begin(uploader: Uploader, wait: Duration) -> Self {
        uploader.hurry();
        Self { uploader, began: Instant::now(), wait, is_announced: false }
    }

    /// Whether to go on waiting. Nothing signals a change, so ask often.
    pub fn is_worth_waiting(&mut self) -> bool {
        let waited = self.began.elapsed();
        if !self.uploader.has_work() || waited >= self.wait {
            return false;
        }
        if waited >= QUIET_WAIT && !self.is_announced {
            self.is_announced = true;
            let wait = humantime::format_duration(self.wait);
            info!("waiting up to {wait} for the upload to {}", self.uploader.status().url);
        }
        true
    }

    /// Fills in the status of a job whose workers have gone.
    pub fn describe(&self, status: Status) -> Status {
        self.uploader.describe(status)
    }

    /// Says how it went. Afterwards the directory's lock may go.
    pub fn end(self) {
        self.uploader.dismiss();
        let status = self.uploader.status();
        let url = status.url;
        if status.lag_seconds == 0.0 {
            if let Some(id) = status.checkpoint {
                info!("the replica {url} has checkpoint {id}");
            }
            return;
        }
        let holds = match status.checkpoint {
            Some(id) => format!("has checkpoint {id}"),
            None => "is not known to have any checkpoint".into(),
        };
        let advice = match status.error {
            Some(cause) if self.uploader.has_work() => {
                format!("{cause}. The same command uploads it")
            }
            Some(cause) => cause,
            None => "the same command goes on with the upload, and --replica-wait gives it longer"
                .into(),
        };
        let directory = self.uploader.directory().path();
        error!(
            "THE REPLICA IS BEHIND: {url} {holds}, so the newest state is only in {}: {advice}",
            directory.display()
        );
    }
}
