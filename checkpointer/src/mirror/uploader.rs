//! The thread that uploads checkpoints. Nothing waits for it while the job runs.

use std::path::PathBuf;
use std::sync::{Arc, Condvar, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use anyhow::Result;
use job_core::{Directory, ReplicaStatus, Status, WorkerState};
use store::replica::{Inspection, Replica, WritePermit};
use store::{Archive, Error, Summary};
use tracing::{debug, error, info, warn};

use crate::config::Config;

/// The way out, when someone else has written to the replica.
pub const ADVICE_IF_TAKEN: &str = "to go on from the replica use an empty --dir, and to go on from \
                                   this directory choose another --replica";

/// The pause after a failure doubles from the first to the longest.
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(10);

#[derive(Default)]
struct Uploads {
    run: u64,
    /// The directory's newest checkpoint.
    newest: Option<Summary>,
    /// The one being uploaded, which local pruning spares.
    pinned: Option<u64>,
    /// There is something to do: a new run, a new checkpoint, or another try.
    due: bool,
    busy: bool,
    /// Someone has found damage in the replica.
    must_recheck: bool,
    /// An upload has met damage in the directory, and the checkpointer has not heard yet.
    local_damage: bool,
    /// The daemon is about to end.
    hurried: bool,
    /// No upload can succeed: someone else has the replica, or it cannot serve as one.
    ended: bool,
    held: Option<u64>,
    /// When the first checkpoint came that the replica lacks, and the first after the pinned one.
    behind_since: Option<Instant>,
    overtaken_since: Option<Instant>,
    error: Option<String>,
}

struct Monitor {
    url: String,
    directory: Arc<Directory>,
    state: Mutex<Uploads>,
    changed: Condvar,
    permit: WritePermit,
}

#[derive(Clone)]
pub struct Uploader(Arc<Monitor>);

impl Uploader {
    /// `None` without a replica. The thread is idle until [`Uploader::begin_run`].
    pub fn start(directory: &Arc<Directory>, config: &Config) -> Option<Self> {
        let target = config.replica.as_ref()?;
        let url = target.url().into();
        let state = Mutex::default();
        let changed = Condvar::new();
        let replica = target.open(directory, config);
        let directory = directory.clone();
        let permit = replica.permit();
        let uploader = Self(Arc::new(Monitor { url, directory, state, changed, permit }));
        let thread = UploadingThread { uploader: uploader.clone(), replica, local: None };
        std::thread::spawn(move || thread.serve());
        Some(uploader)
    }

    /// Call this while nothing writes checkpoints. `run` is 0 if the job is complete already.
    pub fn begin_run(&self, run: u64) {
        // Only the highest id will do: an older one would look as if the job had gone back.
        let archive = self.0.directory.archive().ok();
        let newest = archive.and_then(|all| all.summary(all.ids().ok()?.pop()?).ok());
        self.change(|state| {
            state.run = run;
            state.due = true;
            newest.inspect(|newest| state.offer(newest));
        });
    }

    /// Call this with each new checkpoint, before pruning.
    pub fn offer(&self, newest: &Summary) {
        self.change(|state| state.offer(newest));
    }

    /// The checkpoint that pruning must spare.
    pub fn pinned(&self) -> Option<u64> {
        self.state().pinned
    }

    /// Whether an upload has met damage in the directory since the last call.
    pub fn take_local_damage(&self) -> bool {
        std::mem::take(&mut self.state().local_damage)
    }

    /// Call this when someone has found damage in the replica.
    pub fn recheck(&self) {
        self.change(|state| {
            state.must_recheck = true;
            state.due = true;
        });
    }

    pub fn status(&self) -> ReplicaStatus {
        let state = self.state();
        let lag = state.behind_since.map_or(0, |since| since.elapsed().as_millis().max(1));
        ReplicaStatus {
            url: self.0.url.clone(),
            checkpoint: state.held,
            lag_seconds: lag as f64 / 1000.0,
            error: state.error.clone(),
        }
    }

    /// Fills in the status of a job whose workers have gone.
    pub(super) fn describe(&self, mut status: Status) -> Status {
        status.replica = Some(self.status());
        if let Some(newest) = &self.state().newest {
            status.run = newest.job.run;
            status.checkpoint = Some(newest.into());
            for (shown, saved) in status.workers.iter_mut().zip(&newest.workers) {
                shown.commit = saved.commit;
                shown.incarnation = saved.incarnation;
                shown.state =
                    if saved.finished { WorkerState::Finished } else { WorkerState::Stopped };
            }
        }
        status
    }

    pub(super) fn directory(&self) -> &Directory {
        &self.0.directory
    }

    /// One more upload also looks at the bucket, and sends again whatever has gone from it.
    pub(super) fn hurry(&self) {
        self.change(|state| {
            state.hurried = true;
            state.due |= state.newest.is_some();
        });
    }

    /// Does not wait for a request that is under way, which is as harmless as a killed daemon's.
    pub(super) fn dismiss(&self) {
        self.0.permit.revoke();
    }

    /// Whether waiting could bring the replica closer to the directory.
    pub(super) fn has_work(&self) -> bool {
        let state = self.state();
        let is_at_work = (state.busy || state.due) && state.error.is_none();
        !state.ended && (state.behind_since.is_some() || is_at_work)
    }

    fn state(&self) -> MutexGuard<'_, Uploads> {
        self.0.state.lock().unwrap()
    }

    fn change(&self, change: impl FnOnce(&mut Uploads)) {
        change(&mut self.state());
        self.0.changed.notify_all();
    }
}

impl Uploads {
    fn offer(&mut self, newest: &Summary) {
        self.newest = Some(newest.clone());
        self.due = true;
        self.behind_since.get_or_insert_with(Instant::now);
        self.overtaken_since.get_or_insert_with(Instant::now);
    }
}

struct UploadingThread {
    uploader: Uploader,
    replica: Replica,
    /// Kept between uploads, for the packs' indexes that it has read.
    local: Option<(PathBuf, Archive)>,
}

impl UploadingThread {
    fn serve(mut self) {
        let Uploader(shared) = self.uploader.clone();
        let mut begun = None;
        let mut pause = FIRST_PAUSE;
        loop {
            let state = shared.state.lock().unwrap();
            let mut state = shared.changed.wait_while(state, |state| !state.due).unwrap();
            // Starting over after each failure, a large upload might never end.
            let wanted = begun.clone().or_else(|| {
                state.overtaken_since = None;
                state.newest.clone()
            });
            state.pinned = wanted.as_ref().map(|wanted| wanted.id);
            state.due = false;
            state.busy = true;
            if state.must_recheck {
                state.must_recheck = false;
                self.replica.mark_unverified();
            }
            let run = state.run;
            drop(state);

            let outcome = self.upload(run, wanted.as_ref(), &mut || begun.clone_from(&wanted));
            if shared.permit.is_revoked() {
                return;
            }
            let cause = outcome.as_ref().err().and_then(|error| error.downcast_ref::<Error>());
            let ended = cause.is_some_and(|cause| self.is_final(cause));
            let local_damage =
                self.report_left_out() || matches!(cause, Some(Error::Damaged { .. }));
            let held = self.replica.newest();
            let wanted = wanted.map(|wanted| wanted.id);
            let is_there = outcome.is_ok() && held.is_some() && held == wanted;
            if is_there
                || ended
                || matches!(cause, Some(Error::Damaged { .. } | Error::Gone { .. }))
            {
                begun = None;
            }

            let mut state = shared.state.lock().unwrap();
            state.busy = false;
            state.ended = ended;
            state.held = held.or(state.held);
            state.local_damage |= local_damage;
            state.pinned.take_if(|_| begun.is_none());
            if is_there {
                state.behind_since = state.overtaken_since;
            } else if wanted.is_some() {
                // What the replica has under that id may be damaged, or another job's.
                state.held.take_if(|held| Some(*held) == wanted);
                state.behind_since.get_or_insert_with(Instant::now);
            }
            state.due |= state.behind_since.is_some() || outcome.is_err();
            report(&mut state, &outcome);
            if ended {
                return;
            }
            if outcome.is_ok() {
                pause = FIRST_PAUSE;
                continue;
            }
            let hurried = state.hurried;
            let wait = if hurried { FIRST_PAUSE } else { pause };
            drop(shared.changed.wait_timeout_while(state, wait, |state| state.hurried == hurried));
            pause = (2 * pause).min(LONGEST_PAUSE);
        }
    }

    fn upload(
        &mut self,
        run: u64,
        wanted: Option<&Summary>,
        progress: &mut dyn FnMut(),
    ) -> Result<()> {
        if let Some(aside) = self.replica.prepare(run, wanted)? {
            warn!(
                "this directory does not continue the replica's checkpoints, so they are set aside in \
                 {aside}: an empty --dir with that --replica resumes from them"
            );
        }
        let Some(&Summary { id, .. }) = wanted else { return Ok(()) };
        let path = self.uploader.0.directory.store_path()?;
        let (_, local) = match self.local.take().filter(|(known, _)| *known == path) {
            Some(known) => self.local.insert(known),
            None => self.local.insert((path.clone(), Archive::open(&path)?)),
        };
        self.replica.upload(local, id, progress)?;
        debug!(id, "replicated");
        Ok(())
    }

    fn is_final(&mut self, cause: &Error) -> bool {
        let is_lost = |inspection: Inspection| {
            !inspection.ours && !inspection.offline_starts.is_some_and(|start| start.fresh)
        };
        match cause {
            // A head of our own that arrived late looks like someone else's at first.
            Error::Taken { .. } => self.replica.inspect().is_ok_and(is_lost),
            _ => matches!(cause, Error::Invalid { .. }),
        }
    }

    /// Returns whether there were any.
    fn report_left_out(&mut self) -> bool {
        let left_out = self.replica.take_left_out();
        for (id, cause) in &left_out {
            warn!(
                "checkpoint {id} is left out of the replica, whatever its label: {cause}. Once \
                 `ctl verify` finds it whole, the next start uploads it"
            );
        }
        !left_out.is_empty()
    }
}

/// Logs the start and the end of an outage, and not each try.
fn report(state: &mut Uploads, outcome: &Result<()>) {
    let problem = outcome.as_ref().err().map(|cause| match cause.downcast_ref() {
        Some(Error::Taken { .. }) if state.ended => format!("{cause}: {ADVICE_IF_TAKEN}"),
        Some(Error::Damaged { .. }) => {
            format!("{cause}; the job's next checkpoint does not build on it")
        }
        _ => cause.to_string(),
    });
    let before = std::mem::replace(&mut state.error, problem.clone());
    match (before, problem) {
        (_, Some(problem)) if state.ended => {
            error!("uploads have ended, and the job goes on: {problem}")
        }
        (None, Some(problem)) => error!("uploads fail, and the job goes on: {problem}"),
        (Some(_), None) => info!("uploads work again"),
        _ => {}
    }
}
