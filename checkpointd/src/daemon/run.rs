//! `checkpointd run`: the main loop, from taking the directory to the exit code.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use checkpointer::{Checkpointer, Client, LastUpload, Notice, Origin, Run, Save};
use job_core::control::Saved;
use job_core::{DEFAULT_PROTOCOL, ErrorKind, JobState, Status, WorkerStatus};
use tracing::{info, warn};

use super::config::RunConfig;
use super::events::{Event, Events};
use super::metrics;
use crate::cluster::{Hub, HubNews};
use crate::exit::Exit;
use crate::supervise::{Crew, Ending, Output, STOPPING_POLL, Site, Supervisor};

const HOUSEKEEPING: Duration = Duration::from_millis(500);

/// Its fields are dropped in this order. Whoever stopped us may start another daemon as soon as
/// their connection closes, so the socket and the directory's lock go before that.
pub(super) struct Daemon {
    pub events: Events,
    pub supervisor: Supervisor,
    pub crew: Arc<Crew>,
    /// With `--listen`.
    pub hub: Option<Hub>,
    pub origin: Origin,
    /// What is known of the job without a run.
    pub bare_status: Status,
    output: Output,
    next_housekeeping: Instant,
    checkpointer: Checkpointer,
    /// Clients that wait for the daemon to end.
    pub stoppers: Vec<Client>,
}

enum Stage {
    Running(Box<Run>),
    /// The job has ended like this, and the replica may still be catching up.
    Ended(Result<Exit>, Option<LastUpload>),
}

impl Daemon {
    pub fn open(config: RunConfig, output: Output) -> Result<Self> {
        let sizing = config.checkpointer.sizing.clone();
        let is_remote: Vec<_> = (0..sizing.workers).map(|rank| config.is_remote(rank)).collect();
        let bare_status = Status {
            state: JobState::Starting,
            pid: Some(std::process::id()),
            protocol: sizing.protocol.clone(),
            max_restarts: Some(config.policy.max_restarts),
            workers: (0..sizing.workers)
                .map(|rank| WorkerStatus { rank, ..WorkerStatus::default() })
                .collect(),
            ..Status::default()
        };
        let checkpointer = Checkpointer::open(&config.dir, config.checkpointer)?;
        let directory = checkpointer.directory();
        let events = Events::listen(directory.clone(), bare_status.clone())?;
        if let Some(address) = config.metrics {
            metrics::serve(address, &config.metrics_keys, directory.clone())?;
        }
        let mut hub = None;
        if let Some(listening) = config.listening {
            let job = (sizing.workers, config.policy.grace);
            hub = Some(Hub::listen(listening, job, directory.clone(), events.poster(Event::Hub))?);
            if sizing.protocol != DEFAULT_PROTOCOL {
                warn!("under this protocol, remote workers get keys to the memory of all workers");
            }
        }
        let crew = Arc::new(Crew::new(config.programs, directory.clone(), output.clone()));
        let site = |is_remote: bool| (!is_remote).then(|| crew.clone() as Arc<dyn Site>);
        let supervisor = Supervisor::new(config.policy, is_remote.into_iter().map(site).collect());
        Ok(Self {
            events,
            supervisor,
            crew,
            hub,
            origin: config.origin,
            bare_status,
            output,
            next_housekeeping: Instant::now(),
            checkpointer,
            stoppers: Vec::new(),
        })
    }

    pub fn serve(mut self) -> Result<Exit> {
        self.events.catch_signals(self.cancel_start())?;
        let resumed =
            self.checkpointer.resume(self.origin, self.events.poster(Event::Checkpointer));
        let mut stage = self.begin(resumed);
        loop {
            stage = match stage {
                Stage::Running(mut run) => match self.turn(&mut run) {
                    Some(last) => self.after_run(*run, last),
                    None => Stage::Running(run),
                },
                Stage::Ended(exit, None) => return exit,
                Stage::Ended(exit, Some(upload)) => Stage::Ended(exit, self.await_upload(upload)),
            };
        }
    }

    fn begin(&mut self, resumed: Result<Option<Run>>) -> Stage {
        self.events.set_starting(false);
        match resumed {
            Ok(Some(run)) => {
                self.supervisor.begin_run(&run);
                if let Some(hub) = &self.hub {
                    hub.show(run.segment());
                }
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
        if self.supervisor.ending().is_some() {
            self.hear_from_crew(run);
        }
        let wake_at = self.supervisor.act(run).min(self.next_housekeeping);
        match self.events.next_before(wake_at)? {
            Event::ChildEnded => self.hear_from_crew(run),
            Event::StopSignal => self.supervisor.on_stop_signal(run),
            Event::CheckpointSignal => run.save(Save::Always),
            Event::Request(request, client) => self.answer(request, client, run),
            Event::Returned(rank) => self.supervisor.take_back(rank, run),
            Event::Hub(news) => self.hear_from_hub(news, run),
            Event::Checkpointer(Notice::SegmentDamaged | Notice::TakenOver) => {
                self.supervisor.end(Ending::Aborted, run);
            }
            Event::Checkpointer(Notice::Finished(last)) => return Some(last),
            Event::Uplink(_) => unreachable!("only a joined host has one"),
        }
        None
    }

    fn hear_from_crew(&mut self, run: &mut Run) {
        for (start, report) in self.crew.reports() {
            self.supervisor.on_report(start, report, run);
        }
    }

    fn hear_from_hub(&mut self, news: HubNews, run: &mut Run) {
        match news {
            HubNews::Joined(host, room) => {
                host.show(run.segment());
                self.supervisor.add_site(host, room);
            }
            HubNews::Report(start, report) => self.supervisor.on_report(start, report, run),
            HubNews::Lost(host) => self.supervisor.lose_site(&(host as Arc<dyn Site>), run),
        }
    }

    fn after_run(&mut self, mut run: Run, last: job::Result<Saved>) -> Stage {
        if last.as_ref().is_err_and(|cause| cause.kind() == ErrorKind::NotOwner) {
            self.events.socket.leave_to_successor();
        }
        if self.supervisor.ending() != Some(Ending::SegmentUnreachable) || last.is_err() {
            let exit = self.conclude(run, last);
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
        if let Some(hub) = self.hub.take() {
            hub.dismiss(*exit.as_ref().unwrap_or(&Exit::Failed));
        }
        Stage::Ended(exit, self.checkpointer.last_upload())
    }

    /// Handles one event, and returns the upload while it is worth waiting for. A signal ends that.
    fn await_upload(&mut self, mut upload: LastUpload) -> Option<LastUpload> {
        if upload.is_worth_waiting() {
            match self.events.next_before(Instant::now() + STOPPING_POLL) {
                Some(Event::StopSignal) => {}
                Some(Event::Request(request, client)) => {
                    self.answer_after_the_end(&request, &client, &upload);
                    return Some(upload);
                }
                _ => return Some(upload),
            }
        }
        upload.end();
        None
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
            info!("stopped before the workers started");
            output.drain();
            std::process::exit(Exit::Stopped as i32)
        }
    }
}
