//! The thread that decides when to take a cut, saves it and prunes. A slow disk delays only this.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use job_core::control::{Reply, Saved};
use job_core::{CheckpointStatus, ErrorKind, JobSegment, Progress, Result};
use tracing::{error, info, warn};

use crate::mirror::Uploader;
use crate::saver::{Save, Saver};
use crate::socket::Client;

/// Between tries of a last checkpoint that must not be given up.
const RETRY: Duration = Duration::from_millis(500);
/// How often the run record is looked at between checkpoints.
const WATCH: Duration = Duration::from_secs(1);

/// What a run tells whoever drives it. After the first two, that has to stop the workers and finish it.
pub enum Notice {
    /// The segment's structures are overwritten.
    SegmentDamaged,
    /// Another daemon has the directory.
    TakenOver,
    /// The last checkpoint, or why there is none.
    Finished(Result<Saved>),
}

enum Order {
    Progress(usize, Progress),
    Save(Save, Option<Client>),
    RecheckStore,
    RetryLastCheckpoint(bool),
    Finish,
}

/// How checkpoints are going.
#[derive(Clone, Default)]
pub(crate) struct Health {
    pub newest: Option<CheckpointStatus>,
    pub error: Option<String>,
    pub is_segment_damaged: bool,
    /// When the job was first seen to have steps.
    has_steps_since: Option<Instant>,
}

impl Health {
    pub fn step_warning(&self, segment: &JobSegment) -> Option<String> {
        let waited = self.has_steps_since.map_or(Duration::ZERO, |since| since.elapsed());
        segment.step_warning(waited).ok()?
    }
}

/// A handle on the thread. Orders are carried out in turn.
#[derive(Clone)]
pub(crate) struct Service {
    orders: Sender<Order>,
    health: Arc<Mutex<Health>>,
}

/// What the thread works with.
pub(crate) struct Duties {
    pub saver: Saver,
    pub progress: Vec<Progress>,
    pub interval: Option<Duration>,
    pub uploader: Option<Uploader>,
    pub notify: Box<dyn Fn(Notice) + Send>,
}

impl Service {
    pub fn start(duties: Duties, newest: Option<CheckpointStatus>) -> Self {
        let (orders, inbox) = mpsc::channel();
        let health = Arc::new(Mutex::new(Health { newest, ..Health::default() }));
        let thread = SavingThread {
            duties,
            inbox,
            health: health.clone(),
            retries_last: false,
            labelled_steps: Vec::new(),
            has_warned_of_steps: false,
        };
        std::thread::spawn(move || thread.run());
        Self { orders, health }
    }

    pub fn health(&self) -> Health {
        self.health.lock().unwrap().clone()
    }

    pub fn note_progress(&self, rank: usize, progress: Progress) {
        self.order(Order::Progress(rank, progress));
    }

    /// The client hears once the checkpoint is durable.
    pub fn save(&self, save: Save, client: Option<Client>) {
        self.order(Order::Save(save, client));
    }

    pub fn recheck_store(&self) {
        self.order(Order::RecheckStore);
    }

    pub fn retry_last_checkpoint(&self, retries: bool) {
        self.order(Order::RetryLastCheckpoint(retries));
    }

    /// [`Notice::Finished`] follows. Later checkpoints are not taken.
    pub fn finish(&self) {
        self.order(Order::Finish);
    }

    fn order(&self, order: Order) {
        let _ = self.orders.send(order);
    }
}

struct SavingThread {
    duties: Duties,
    inbox: Receiver<Order>,
    health: Arc<Mutex<Health>>,
    retries_last: bool,
    /// The labels that the newest step to get any was saved under. Every rank may ask for the same.
    labelled_steps: Vec<(Save, Saved)>,
    has_warned_of_steps: bool,
}

/// The orders that were waiting. One checkpoint serves them all, but for those with a label.
#[derive(Default)]
struct Batch {
    labelled: Vec<(Save, Option<Client>)>,
    shared: Option<Save>,
    clients: Vec<Client>,
    is_last: bool,
}

impl SavingThread {
    fn run(mut self) {
        if !self.serve() {
            return;
        }
        self.watch_steps();
        let last = self.save_last();
        let Duties { saver, notify, .. } = self.duties;
        // Its seat must be free before anyone goes on to another run.
        drop(saver);
        notify(Notice::Finished(last));
    }

    /// Returns false if the run was dropped without being finished.
    fn serve(&mut self) -> bool {
        let mut last_save = Instant::now();
        let mut last_watch = Instant::now();
        loop {
            let until_due =
                |since: Instant, period: Duration| period.saturating_sub(since.elapsed());
            let interval = self.duties.interval.unwrap_or(Duration::MAX);
            let wait = until_due(last_save, interval).min(until_due(last_watch, WATCH));
            let mut batch = Batch::default();
            match self.inbox.recv_timeout(wait) {
                Ok(order) => self.take(order, &mut batch),
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => return false,
            }
            while let Ok(order) = self.inbox.try_recv() {
                self.take(order, &mut batch);
            }
            if last_watch.elapsed() >= WATCH {
                last_watch = Instant::now();
                self.watch_for_takeover();
                self.watch_steps();
            }
            if last_save.elapsed() >= interval {
                last_save = Instant::now();
                if self.duties.saver.has_commits() {
                    batch.shared.get_or_insert(Save::IfChanged);
                }
            }
            if batch.shared.is_some() || !batch.labelled.is_empty() {
                last_save = Instant::now();
            }
            for (save, client) in batch.labelled {
                self.save_and_reply(save, client);
            }
            if let Some(save) = batch.shared {
                self.save_and_reply(save, batch.clients);
            }
            if batch.is_last {
                return true;
            }
        }
    }

    fn take(&mut self, order: Order, batch: &mut Batch) {
        match order {
            Order::Progress(rank, progress) => self.duties.progress[rank] = progress,
            Order::Save(save @ (Save::Labelled(_) | Save::LabelledStep(..)), client) => {
                batch.labelled.push((save, client))
            }
            Order::Save(save, client) => {
                if batch.shared != Some(Save::Always) {
                    batch.shared = Some(save);
                }
                batch.clients.extend(client);
            }
            Order::RecheckStore => {
                self.duties.saver.recheck_store();
                batch.shared.get_or_insert(Save::IfChanged);
            }
            Order::RetryLastCheckpoint(retries) => self.retries_last = retries,
            Order::Finish => batch.is_last = true,
        }
    }

    fn watch_for_takeover(&self) {
        let checked = self.duties.saver.check_not_taken_over();
        if checked.is_err_and(|cause| cause.kind() == ErrorKind::NotOwner) {
            (self.duties.notify)(Notice::TakenOver);
        }
    }

    /// Logs the start and the end of a time in which ranks share no steps.
    fn watch_steps(&mut self) {
        let segment = self.duties.saver.segment();
        let mut health = self.health.lock().unwrap();
        if segment.steps().is_ok_and(|steps| steps.is_some()) {
            health.has_steps_since.get_or_insert_with(Instant::now);
        }
        let warning = health.step_warning(segment);
        match (&warning, self.has_warned_of_steps) {
            (Some(warning), false) => warn!("{warning}"),
            (None, true) => info!("the ranks share steps again"),
            _ => {}
        }
        self.has_warned_of_steps = warning.is_some();
    }

    fn save_last(&mut self) -> Result<Saved> {
        loop {
            // The second looks at the files as pruning has left them, before the segment goes.
            let outcome = self.save(Save::IfChanged).and_then(|_| self.save(Save::IfChanged));
            while let Ok(order) = self.inbox.try_recv() {
                self.take(order, &mut Batch::default());
            }
            match outcome {
                Err(cause) if cause.kind() == ErrorKind::Io && self.retries_last => {
                    std::thread::sleep(RETRY);
                }
                outcome => return outcome,
            }
        }
    }

    fn save_and_reply(&mut self, save: Save, clients: impl IntoIterator<Item = Client>) {
        let reply = match self.save_unless_labelled_so(save) {
            Ok(saved) => Reply::Saved(saved),
            Err(cause) => Reply::Failed(cause.to_string()),
        };
        for client in clients {
            client.reply(&reply);
        }
    }

    fn save_unless_labelled_so(&mut self, save: Save) -> Result<Saved> {
        let Save::LabelledStep(_, step) = save else { return self.save(save) };
        self.labelled_steps
            .retain(|(done, _)| matches!(done, Save::LabelledStep(_, of) if *of == step));
        if let Some(&(_, saved)) = self.labelled_steps.iter().find(|(done, _)| *done == save) {
            return Ok(saved);
        }
        let saved = self.save(save.clone())?;
        self.labelled_steps.push((save, saved));
        Ok(saved)
    }

    fn save(&mut self, save: Save) -> Result<Saved> {
        let began = Instant::now();
        let Duties { saver, progress, uploader, notify, .. } = &mut self.duties;
        if uploader.as_ref().is_some_and(Uploader::take_local_damage) {
            saver.recheck_store();
        }
        let before = saver.newest().map(|newest| newest.id);
        let outcome = saver.save(progress, save).cloned();
        let step = saver.step();
        let new = outcome.as_ref().ok().filter(|newest| Some(newest.id) != before);
        if let Some(newest) = new {
            let size = ByteSize(newest.bytes);
            let written = ByteSize(newest.bytes_written);
            let millis = began.elapsed().as_millis() as u64;
            info!(id = newest.id, step, %size, %written, millis, "checkpoint");
            if let Some(uploader) = uploader {
                uploader.offer(newest);
            }
        }

        let spared = uploader.as_ref().and_then(Uploader::pinned);
        match &outcome {
            _ if saver.is_damaged() => notify(Notice::SegmentDamaged),
            Err(cause) if cause.kind() == ErrorKind::NotOwner => notify(Notice::TakenOver),
            // Finishing an interrupted prune may free the space that was lacking. The failure to
            // report is the checkpoint's.
            Err(_) => drop(saver.prune(spared)),
            Ok(_) if new.is_some() => {
                if let Err(cause) = saver.prune(spared) {
                    warn!("cannot prune old checkpoints: {cause}");
                }
            }
            Ok(_) => {}
        }
        self.report(outcome.map(|newest| CheckpointStatus { step, ..(&newest).into() }))
    }

    /// Logs the start and the end of a run of failures, and not each one.
    fn report(&self, outcome: Result<CheckpointStatus>) -> Result<Saved> {
        let mut health = self.health.lock().unwrap();
        let problem = outcome.as_ref().err().map(|cause| format!("checkpoints fail: {cause}"));
        match (&health.error, &problem) {
            (None, Some(problem)) => error!("{problem}"),
            (Some(_), None) => info!("checkpoints work again"),
            _ => {}
        }
        health.error = problem;
        health.is_segment_damaged = self.duties.saver.is_damaged();
        let CheckpointStatus { id, bytes, bytes_written, .. } = *health.newest.insert(outcome?);
        Ok(Saved { id, bytes, bytes_written })
    }
}
