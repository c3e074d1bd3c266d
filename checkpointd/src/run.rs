//! `checkpointd run`, from taking the directory to the exit code.

use std::sync::Arc;

use anyhow::{Result, bail};
use job::host::control::{Reply, Request, Saved};
use job::host::{DEFAULT_PROTOCOL, Directory, JobSegment, JobState, Status, WorkerStatus};
use shm_registers::Place;
use tracing::{error, info, warn};

use crate::events::{Client, Event, Events};
use crate::output::Output;
use crate::rank::{self, Rank, Site};
use crate::remote::Hub;
use crate::replica::{self, Beginning, Uploader};
use crate::settings::{Origin, Settings};
use crate::supervisor::{Ending, Supervisor};
use crate::{Exit, logging, metrics, process, start};

/// What lasts from one run to the next, when the job moves to a new segment.
pub struct Daemon {
    pub settings: Settings,
    pub directory: Arc<Directory>,
    pub output: Output,
    pub events: Events,
    pub uploader: Option<Uploader>,
    pub ranks: Vec<Rank>,
    /// With `--listen`.
    pub hub: Option<Hub>,
    /// Clients that wait for the daemon to end.
    pub stoppers: Vec<Client>,
    /// Requests for a checkpoint that came too late for a run's last one.
    pub deferred: Vec<(Request, Client)>,
}

pub fn run(settings: Settings) -> Exit {
    let output = Output::start();
    logging::start(output.stderr.clone(), settings.log_format, settings.log_level);
    process::prepare_daemon();
    let exit = take_directory(settings, output.clone()).unwrap_or_else(|cause| {
        error!("{cause:#}");
        Exit::Failed
    });
    output.drain();
    exit
}

fn take_directory(settings: Settings, output: Output) -> Result<Exit> {
    let directory = Arc::new(Directory::create(&settings.dir)?);
    let lock = directory.lock()?;
    let events = Events::listen(directory.clone(), settings.status())?;
    if let Some(address) = settings.metrics {
        metrics::serve(address, &settings.metrics_keys, directory.clone())?;
    }
    let job = (settings.commands.len(), settings.grace);
    let listen = |listening| Hub::listen(listening, job, directory.clone(), events.sender.clone());
    let hub = settings.listening.clone().map(listen).transpose()?;
    if hub.is_some() && settings.sizing.protocol != DEFAULT_PROTOCOL {
        warn!("under this protocol, remote workers get keys to the memory of all workers");
    }
    let site = |number| if settings.is_remote(number) { Site::Vacant } else { Site::Here };
    let ranks = (0..settings.commands.len()).map(site).map(Rank::on).collect();
    let mut daemon = Daemon {
        uploader: Uploader::start(&directory, &settings),
        settings,
        directory,
        output,
        events,
        ranks,
        hub,
        stoppers: Vec::new(),
        deferred: Vec::new(),
    };
    let exit = daemon.serve();
    if let Some(hub) = daemon.hub.take() {
        hub.dismiss(*exit.as_ref().unwrap_or(&Exit::Failed));
    }
    replica::finish(&daemon);
    // Whoever stopped us may start another daemon as soon as their connection closes.
    drop((daemon.events, lock));
    drop(daemon.stoppers);
    exit
}

impl Daemon {
    fn serve(&mut self) -> Result<Exit> {
        self.events.catch_signals(self.abandon_start())?;
        let Some(mut run) = self.start(replica::resume(&self.directory, &self.settings)?)? else {
            let path = self.directory.path();
            info!(
                "the job in {} is already complete: `ctl snapshot` shows its state, and --fresh starts over",
                path.display()
            );
            return Ok(Exit::Complete);
        };
        loop {
            let place = run.segment.segment().place().clone();
            self.events.set_starting(false);
            let (ending, last) = Supervisor::supervise(self, run);
            if ending != Ending::SegmentUnreachable || last.is_err() {
                return self.conclude(ending, last, &place);
            }
            self.events.set_starting(true);
            let _ = place.remove();
            for (request, client) in self.deferred.drain(..) {
                let _ = self.events.sender.send(Event::Request(request, client));
            }
            match self.start(Beginning::new(Origin::Latest, 0))? {
                Some(next) => run = next,
                None => return Ok(Exit::Complete),
            }
        }
    }

    /// A restore may be long, and there is nothing to save before it is done, so a signal ends it at
    /// once. Commits that a killed daemon left do need saving, and only a second signal forgoes that,
    /// unless the start would go on to leave them behind.
    fn abandon_start(&self) -> impl FnMut() + Send + use<> {
        let (directory, output) = (self.directory.clone(), self.output.clone());
        let segment_dir = self.settings.segment_dir.clone();
        let mut may_wait = self.settings.origin == Origin::Latest;
        move || {
            if let Ok(record) = directory.record() {
                let current = record.map(|record| record.place().path());
                if std::mem::take(&mut may_wait) && current.as_ref().is_some_and(|it| it.exists()) {
                    return info!("stopping as soon as the last commits are saved");
                }
                let all = Place::list(segment_dir.as_deref(), &directory.segment_prefix());
                let has_run =
                    |place| JobSegment::open(place).is_ok_and(|it| !matches!(it.run(), Ok(0)));
                let unfinished =
                    all.iter().filter(|place| Some(place.path()) != current && !has_run(place));
                unfinished.for_each(|place| drop(place.remove()));
            }
            info!("stopped before the workers started");
            output.drain();
            std::process::exit(Exit::Stopped as i32)
        }
    }

    fn start(&self, beginning: Beginning) -> Result<Option<start::Run>> {
        let run = start::start(&self.directory, &self.settings, beginning)?;
        if let Some(uploader) = &self.uploader {
            uploader.begin_run(run.as_ref().map_or(0, |run| run.number));
        }
        Ok(run)
    }

    fn conclude(
        &mut self,
        ending: Ending,
        last: job::Result<Saved>,
        place: &Place,
    ) -> Result<Exit> {
        self.events.is_taken_over =
            last.as_ref().is_err_and(|cause| cause.kind() == job::ErrorKind::NotOwner);
        let damaged = ending == Ending::SegmentDamaged;
        if last.is_ok() || damaged {
            let _ = place.remove();
        }
        let reply = last.clone().map_or_else(
            |cause| Reply::Failed(format!("the last checkpoint failed: {cause}")),
            Reply::Saved,
        );
        self.stoppers.iter().for_each(|client| client.reply(&reply));
        for (request, client) in self.deferred.drain(..) {
            match request {
                Request::Checkpoint { label: Some(_) } => {
                    client.reply(&Reply::Failed("the job has ended".into()))
                }
                _ => client.reply(&reply),
            }
        }
        rank::await_output(&self.output, self.ranks.iter());

        let again = match self.settings.origin {
            Origin::Latest => "the same command",
            Origin::Fresh => "the same command without --fresh",
            Origin::Checkpoint(_) => "the same command without --from",
        };
        if let Ending::GaveUp(number) = ending {
            let Rank { failures, last_exit, transcript, .. } = &self.ranks[number];
            let (how, most) =
                (last_exit.as_deref().unwrap_or("failed"), self.settings.max_restarts);
            error!(
                rank = number,
                last_output = transcript.tail.text(),
                "giving up: the worker {how}, which is failure {failures} in a row, and --max-restarts is \
                 {most}; mend it, and {again} resumes the job"
            );
        }
        match (last, ending) {
            (Err(cause), _) if damaged => bail!(
                "{cause}. Something wrote over it; {again} resumes from the newest checkpoint"
            ),
            (Err(cause), _) if cause.kind() == job::ErrorKind::NotOwner => bail!(
                "{cause}. This daemon's last commits are kept in {}, for `ctl clean` to set aside",
                place.path().display()
            ),
            (Err(cause), _) if cause.kind() == job::ErrorKind::NotFound => bail!(
                "the last checkpoint failed: {cause}. `ctl clean` with that --dir frees the job's segment"
            ),
            (Err(cause), _) if place.path().exists() => bail!(
                "the last checkpoint failed: {cause}. The last commits are kept in {}: mend the cause, and \
                 {again} resumes from them",
                place.path().display()
            ),
            (Err(cause), _) => bail!(
                "the last checkpoint failed: {cause}. The segment is gone too, so {again} resumes from the checkpoint before"
            ),
            (Ok(Saved { id, .. }), Ending::Complete) => {
                info!("the job is complete; its state is in checkpoint {id}");
                Ok(Exit::Complete)
            }
            (Ok(Saved { id, .. }), Ending::Stopped) => {
                info!("stopped at checkpoint {id}; {again} resumes the job");
                Ok(Exit::Stopped)
            }
            (Ok(_), _) => Ok(Exit::Failed),
        }
    }
}

impl Settings {
    /// What is known of the job before it runs.
    pub fn status(&self) -> Status {
        Status {
            state: JobState::Starting,
            pid: Some(std::process::id()),
            protocol: self.sizing.protocol.clone(),
            max_restarts: Some(self.max_restarts),
            workers: (0..self.sizing.workers)
                .map(|rank| WorkerStatus { rank, ..WorkerStatus::default() })
                .collect(),
            ..Status::default()
        }
    }
}
