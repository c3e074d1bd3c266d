//! The main loop, from taking the directory to the exit code.

use std::time::{Duration, Instant};

use anyhow::Result;
use checkpointer::{Checkpointer, Client, LastUpload, Notice, Origin, Run, Save};
use job_core::control::{Request, Saved};
use job_core::{ErrorKind, JobState, Status, WorkerStatus};
use tracing::info;

use super::conclusion::conclude;
use super::config::{Mode, RunConfig};
use super::events::{Event, Events};
use super::launched::Launched;
use super::logging::Warnings;
use super::supervised::Supervised;
use super::workers::{Readiness, Workers};
use super::{detach, metrics};
use crate::exit::Exit;
use crate::supervise::{self, Ending, Output, STOPPING_POLL};

const HOUSEKEEPING: Duration = Duration::from_millis(500);

/// Its fields are dropped in this order. Whoever waits for our end may start another daemon as soon
/// as their connection closes, so the socket and the directory's lock go before that.
pub(super) struct Daemon {
    events: Events,
    checkpointer: Checkpointer,
    workers: Box<dyn Workers>,
    /// Clients that wait for the daemon to end.
    stoppers: Vec<Client>,
    origin: Origin,
    /// What is known of the job without a run.
    bare_status: Status,
    output: Output,
    next_housekeeping: Instant,
}

enum Stage {
    Preparing,
    Running(Box<Run>),
    /// The job has ended like this, and the replica may still be catching up.
    Ended(Result<Exit>, Option<LastUpload>),
}

impl Daemon {
    /// `warnings` is for a daemon that a rank has started.
    pub fn open(config: RunConfig, warnings: Option<Warnings>, output: Output) -> Result<Self> {
        let sizing = config.checkpointer.sizing.clone();
        let mut bare_status = Status {
            state: JobState::Starting,
            pid: Some(std::process::id()),
            protocol: sizing.protocol.clone(),
            ..Status::default()
        };
        if let Mode::Supervised(supervision) = &config.mode {
            bare_status.max_restarts = Some(supervision.policy.max_restarts);
            let worker = |rank| WorkerStatus { rank, ..WorkerStatus::default() };
            bare_status.workers = (0..sizing.workers).map(worker).collect();
        }
        let checkpointer = Checkpointer::open(&config.dir, config.checkpointer)?;
        let directory = checkpointer.directory();
        if let Some(address) = config.metrics {
            metrics::serve(address, &config.metrics_keys, directory.clone())?;
        }
        let events = Events::listen(directory.clone(), bare_status.clone())?;
        if warnings.is_some() {
            detach::to_log(directory)?;
        }
        let workers: Box<dyn Workers> = match config.mode {
            Mode::Supervised(it) => {
                Box::new(Supervised::new(it, &sizing, directory, &events, output.clone())?)
            }
            Mode::Launched(it) => {
                events.set_starting(false);
                Box::new(Launched::new(it, directory, warnings, output.clone()))
            }
        };
        Ok(Self {
            events,
            checkpointer,
            workers,
            stoppers: Vec::new(),
            origin: config.origin,
            bare_status,
            output,
            next_housekeeping: Instant::now(),
        })
    }

    pub fn serve(mut self) -> Result<Exit> {
        self.events.catch_signals(self.cancel_start())?;
        let mut stage = Stage::Preparing;
        loop {
            stage = match stage {
                Stage::Preparing => self.prepare(),
                Stage::Running(mut run) => match self.turn(&mut run) {
                    Some(last) => self.after_run(*run, last),
                    None => Stage::Running(run),
                },
                Stage::Ended(exit, None) => return exit,
                Stage::Ended(exit, Some(upload)) => Stage::Ended(exit, self.await_upload(upload)),
            };
        }
    }

    fn prepare(&mut self) -> Stage {
        match self.workers.prepare(&mut self.checkpointer, &self.events) {
            Ok(Readiness::NotYet) => Stage::Preparing,
            Ok(Readiness::Ready) => {
                self.events.set_starting(true);
                let notify = self.events.poster(Event::Checkpointer);
                let resumed = self.checkpointer.resume(self.origin, notify);
                self.begin(resumed)
            }
            Ok(Readiness::Over(exit)) => self.end(Ok(exit)),
            Err(cause) => self.end(Err(cause)),
        }
    }

    fn begin(&mut self, resumed: Result<Option<Run>>) -> Stage {
        self.events.set_starting(false);
        match resumed {
            Ok(Some(mut run)) => {
                self.workers.begin_run(&mut run);
                Stage::Running(Box::new(run))
            }
            Ok(None) => {
                info!(
                    "the job in {} is already complete: `ctl snapshot` shows its state, and --fresh starts over",
                    self.checkpointer.directory().path().display()
                );
                self.end(Ok(Exit::Complete))
            }
            Err(cause) => self.end(Err(cause)),
        }
    }

    /// Does what is due, and handles one event. Returns the last checkpoint once the run has it.
    fn turn(&mut self, run: &mut Run) -> Option<job::Result<Saved>> {
        if Instant::now() >= self.next_housekeeping {
            self.next_housekeeping = Instant::now() + HOUSEKEEPING;
            run.free_dead_seats();
        }
        let wake_at = self.workers.act(run, &self.events).min(self.next_housekeeping);
        match self.events.next_before(wake_at)? {
            Event::CheckpointSignal => run.save(Save::Always),
            Event::Request(request, client) => self.answer(request, client, run),
            Event::Checkpointer(Notice::SegmentDamaged | Notice::TakenOver) => {
                self.workers.end(Ending::Aborted, run);
            }
            Event::Checkpointer(Notice::Finished(last)) => return Some(last),
            event => self.workers.handle(event, run),
        }
        None
    }

    fn answer(&mut self, request: Request, client: Client, run: &mut Run) {
        let Some((request, client)) = run.answer(request, client) else { return };
        match request {
            Request::Status => {
                let mut status = run.status();
                if self.workers.ending().is_some() {
                    status.state = JobState::Stopping;
                }
                self.workers.describe(&mut status);
                client.reply_status(&status);
            }
            Request::Stop => {
                self.stoppers.push(client);
                self.workers.end(Ending::Stopped, run);
            }
            request => self.workers.answer(request, client, run, &self.events),
        }
    }

    fn after_run(&mut self, mut run: Run, last: job::Result<Saved>) -> Stage {
        if last.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotOwner) {
            self.events.socket.leave_to_successor();
        }
        if self.workers.ending() != Some(Ending::SegmentUnreachable) || last.is_err() {
            let exit = conclude(run, last, self.origin, &*self.workers, &self.stoppers);
            return self.end(exit);
        }
        self.events.set_starting(true);
        for (request, client) in run.take_late_requests() {
            self.events.post(Event::Request(request, client));
        }
        run.close(&last);
        let resumed = self.checkpointer.resume_again(self.events.poster(Event::Checkpointer));
        self.begin(resumed)
    }

    fn end(&mut self, exit: Result<Exit>) -> Stage {
        self.workers.dismiss(&exit);
        Stage::Ended(exit, self.checkpointer.last_upload())
    }

    /// Handles one event, and returns the upload while it is worth waiting for. A signal ends that.
    fn await_upload(&mut self, mut upload: LastUpload) -> Option<LastUpload> {
        let is_worth_waiting = upload.is_worth_waiting();
        let wait = if is_worth_waiting { STOPPING_POLL } else { Duration::ZERO };
        let event = self.events.next_before(Instant::now() + wait);
        if !is_worth_waiting || matches!(event, Some(Event::StopSignal)) {
            upload.end();
            return None;
        }
        match event {
            Some(Event::Request(Request::Status, client)) => {
                let status = Status { state: JobState::Stopping, ..self.bare_status.clone() };
                client.reply_status(&upload.describe(status));
            }
            // It starts a new daemon when we have gone.
            Some(Event::Request(Request::Arrive(_), client)) => self.stoppers.push(client),
            Some(Event::Request(_, client)) => client.refuse("the job has ended"),
            _ => {}
        }
        Some(upload)
    }

    /// A restore may be long, and there is nothing to save before it is done, so a signal ends it at
    /// once. Commits that a killed daemon left do need saving, and only a second signal forgoes that,
    /// unless the start would go on to leave them behind.
    fn cancel_start(&self) -> impl FnMut() + Send + use<> {
        let cancellation = self.checkpointer.cancellation();
        let output = self.output.clone();
        let mut may_wait = self.origin == Origin::Latest;
        move || {
            if may_wait && cancellation.has_segment() {
                may_wait = false;
                return info!("stopping as soon as the last commits are saved");
            }
            cancellation.tidy_up();
            supervise::end_descendants();
            info!("stopped before the workers started");
            output.drain();
            std::process::exit(Exit::Stopped as i32)
        }
    }
}
