//! The thread that takes checkpoints, so that a slow disk delays no restart.

use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};

use bytesize::ByteSize;
use job::host::control::{Reply, Saved};
use job::host::{CheckpointStatus, JobSegment, Progress, Saver, Unsaved};
use tracing::{error, info, warn};

use crate::events::{Client, Event};
use crate::replica::Uploader;

const RETRY: Duration = Duration::from_millis(500);
/// How often the run record is looked at between checkpoints.
const WATCH: Duration = Duration::from_secs(1);

enum Order {
    Save(Unsaved, Option<Client>),
    Distrust,
    /// Take the last checkpoint, and end.
    Finish,
}

/// What the supervisor and the checkpointer tell each other.
pub struct Shared {
    pub progress: Vec<Progress>,
    pub newest: Option<CheckpointStatus>,
    pub error: Option<String>,
    /// Our mapping is all that is left of the segment, so the last checkpoint is tried until it works.
    pub insist: bool,
}

pub struct Checkpointer {
    orders: Sender<Order>,
    shared: Arc<Mutex<Shared>>,
}

impl Checkpointer {
    pub fn start(
        saver: Saver,
        segment: Arc<JobSegment>,
        shared: Shared,
        interval: Option<Duration>,
        events: Sender<Event>,
        uploader: Option<Uploader>,
    ) -> Self {
        let ((orders, inbox), shared) = (mpsc::channel(), Arc::new(Mutex::new(shared)));
        let mut thread = Thread { saver, segment, shared: shared.clone(), events, uploader };
        std::thread::spawn(move || {
            thread.serve(&inbox, interval);
            let (last, events) = (thread.save_last(), thread.events.clone());
            drop(thread);
            let _ = events.send(Event::LastCheckpoint(last));
        });
        Self { orders, shared }
    }

    pub fn shared(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap()
    }

    /// The client hears once the checkpoint is durable.
    pub fn save(&self, unsaved: Unsaved, client: Option<Client>) {
        let _ = self.orders.send(Order::Save(unsaved, client));
    }

    pub fn distrust(&self) {
        let _ = self.orders.send(Order::Distrust);
    }

    /// [`Event::LastCheckpoint`] follows. Later orders are dropped.
    pub fn finish(&self) {
        let _ = self.orders.send(Order::Finish);
    }
}

struct Thread {
    saver: Saver,
    segment: Arc<JobSegment>,
    shared: Arc<Mutex<Shared>>,
    events: Sender<Event>,
    uploader: Option<Uploader>,
}

impl Thread {
    fn serve(&mut self, inbox: &Receiver<Order>, interval: Option<Duration>) {
        let mut last_tick = Instant::now();
        loop {
            let wait = interval
                .map_or(Duration::MAX, |interval| interval.saturating_sub(last_tick.elapsed()));
            let first = match inbox.recv_timeout(wait.min(WATCH)) {
                Ok(order) => Some(order),
                Err(RecvTimeoutError::Timeout) if wait > WATCH => {
                    self.report_takeover();
                    continue;
                }
                Err(RecvTimeoutError::Timeout) => {
                    self.has_begun().then_some(Order::Save(Unsaved::OnlyIfAny, None))
                }
                Err(RecvTimeoutError::Disconnected) => return,
            };
            self.report_takeover();
            last_tick = Instant::now();
            // One checkpoint serves every request that is waiting, but for those with a label.
            let (mut wanted, mut clients, mut finish) = (None, Vec::new(), false);
            for order in first.into_iter().chain(inbox.try_iter()).collect::<Vec<_>>() {
                match order {
                    Order::Save(labelled @ Unsaved::Regardless(Some(_)), client) => {
                        self.answer(labelled, client)
                    }
                    Order::Save(unsaved, client) => {
                        wanted =
                            wanted.filter(|wanted| *wanted != Unsaved::OnlyIfAny).or(Some(unsaved));
                        clients.extend(client);
                    }
                    Order::Distrust => {
                        self.saver.distrust();
                        wanted.get_or_insert(Unsaved::OnlyIfAny);
                    }
                    Order::Finish => finish = true,
                }
            }
            if let Some(unsaved) = wanted {
                self.answer(unsaved, clients);
            }
            if finish {
                return;
            }
        }
    }

    fn report_takeover(&self) {
        let checked = self.saver.check_not_taken_over();
        if checked.is_err_and(|cause| cause.kind() == job::ErrorKind::NotOwner) {
            let _ = self.events.send(Event::TakenOver);
        }
    }

    fn save_last(&mut self) -> Result<Saved, job::Error> {
        loop {
            // The second looks at the files as pruning has left them, before the segment goes.
            match self.save(Unsaved::OnlyIfAny).and_then(|_| self.save(Unsaved::OnlyIfAny)) {
                Err(cause)
                    if cause.kind() == job::ErrorKind::Io && self.shared.lock().unwrap().insist =>
                {
                    std::thread::sleep(RETRY)
                }
                outcome => return outcome,
            }
        }
    }

    fn has_begun(&self) -> bool {
        self.segment.has_commits()
    }

    fn answer(&mut self, unsaved: Unsaved, clients: impl IntoIterator<Item = Client>) {
        let reply =
            self.save(unsaved).map_or_else(|error| Reply::Failed(error.to_string()), Reply::Saved);
        clients.into_iter().for_each(|client| client.reply(&reply));
    }

    fn save(&mut self, unsaved: Unsaved) -> Result<Saved, job::Error> {
        let (progress, began) = (self.shared.lock().unwrap().progress.clone(), Instant::now());
        if self.uploader.as_ref().is_some_and(Uploader::take_local_damage) {
            self.saver.distrust();
        }
        let before = self.saver.newest().map(|newest| newest.id);
        let result = self.saver.save(&progress, unsaved).map(CheckpointStatus::from);
        let is_new = result.as_ref().is_ok_and(|newest| Some(newest.id) != before);
        if let (true, Ok(CheckpointStatus { id, bytes, bytes_written, .. })) = (is_new, &result) {
            let (size, written) = (ByteSize(*bytes), ByteSize(*bytes_written));
            info!(id, %size, %written, millis = began.elapsed().as_millis() as u64, "checkpoint");
        }
        if let (true, Some(uploader), Some(newest)) = (is_new, &self.uploader, self.saver.newest())
        {
            uploader.offer(newest);
        }
        let spared = self.uploader.as_ref().and_then(Uploader::pinned);
        if self.saver.is_damaged() {
            let _ = self.events.send(Event::SegmentDamaged);
        } else if is_new {
            if let Err(cause) = self.saver.prune(spared) {
                warn!("cannot prune old checkpoints: {cause}");
            }
        } else if result.is_err() {
            // Finishing an interrupted prune may free the space that was lacking. The failure to
            // report is the checkpoint's.
            let _ = self.saver.prune(spared);
        }

        let mut shared = self.shared.lock().unwrap();
        let problem = result.as_ref().err().map(|cause| format!("checkpoints fail: {cause}"));
        match (std::mem::replace(&mut shared.error, problem.clone()), problem) {
            (None, Some(problem)) => error!("{problem}"),
            (Some(_), None) => info!("checkpoints work again"),
            _ => {}
        }
        let CheckpointStatus { id, bytes, bytes_written, .. } = *shared.newest.insert(result?);
        Ok(Saved { id, bytes, bytes_written })
    }
}
