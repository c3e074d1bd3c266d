//! `checkpointd join`: passes the supervisor's orders to this host's crew, and its reports back.
//!
//! Workers get a private directory whose control socket leads to the daemon, so they need neither
//! its address nor the token.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use checkpointer::{Attachments, Client};
use job_core::control::Request;
use job_core::{Directory, Status};
use nix::sys::signal::Signal;
use tracing::{debug, error, info, warn};

use super::config::JoinConfig;
use super::events::{Event, Events};
use crate::cluster::{Order, Uplink, UplinkNews};
use crate::exit::Exit;
use crate::supervise::{
    Crew, Output, Report, SETTLING, STILL_ATTACHED, STOPPING_POLL, Site, Start,
};

/// Long enough to mean that only an event is waited for.
const IDLE: Duration = Duration::from_secs(3600);

pub(super) struct JoinedHost {
    crew: Crew,
    attachments: Attachments,
    uplink: Option<Uplink>,
    /// The id of the job that this host first worked for.
    job: Option<u128>,
    /// Reports that wait for their time, or for an attached process to go. They keep their order.
    unsent: Vec<(Instant, Start, Report)>,
    /// We were told to stop, and the grace period ends then. The daemon is told nothing more, since
    /// a worker that exits 0 now has not finished.
    leaving_by: Option<Instant>,
    events: Events,
    _stand_in: StandIn,
}

impl JoinedHost {
    pub fn open(config: JoinConfig, output: Output) -> Result<Self> {
        config.caller.token.warn_if_exposed();
        let stand_in = StandIn::create()?;
        let directory = &stand_in.0;
        debug!("the job's directory on this host is {}", directory.path().display());
        let events = Events::listen(directory.clone(), Status::default())?;
        events.set_starting(false);
        events.catch_signals(|| {})?;
        config.caller.keep_calling(events.poster(Event::Uplink));
        Ok(Self {
            crew: Crew::new(config.programs, directory.clone(), output),
            attachments: Attachments::default(),
            uplink: None,
            job: None,
            unsent: Vec::new(),
            leaving_by: None,
            events,
            _stand_in: stand_in,
        })
    }

    pub fn serve(mut self) -> Result<Exit> {
        let exit = loop {
            if let Some(exit) = self.turn().transpose() {
                break exit;
            }
        };
        self.disconnect();
        self.crew.await_output();
        exit
    }

    /// Handles one event. Returns how to exit, if it is time to.
    fn turn(&mut self) -> Result<Option<Exit>> {
        for (start, report) in self.crew.reports() {
            self.queue(start, report);
        }
        self.send_reports();
        if self.has_left() {
            info!("left the job; its ranks go to the next host that joins");
            return Ok(Some(Exit::Stopped));
        }
        let is_polling = self.leaving_by.is_some()
            || !self.unsent.is_empty()
            || self.crew.has_lingering_processes();
        let wait = if is_polling { STOPPING_POLL } else { IDLE };
        match self.events.next_before(Instant::now() + wait) {
            Some(Event::StopSignal) => self.leave(),
            Some(Event::Request(request, client)) => self.answer(request, client),
            Some(Event::Uplink(UplinkNews::Joined(uplink))) => self.uplink = Some(uplink),
            Some(Event::Uplink(UplinkNews::Lost)) => self.disconnect(),
            Some(Event::Uplink(UplinkNews::GaveUp(cause))) => return Err(cause),
            Some(Event::Uplink(UplinkNews::Order(order))) => return self.obey(order),
            _ => {}
        }
        Ok(None)
    }

    fn obey(&mut self, order: Order) -> Result<Option<Exit>> {
        match order {
            Order::Job(id) if self.job.is_some_and(|first| first != id) => bail!(
                "the daemon at that address now runs another job, which has none of this one's \
                 state: resume this job there from its directory or its replica, or run \
                 `checkpointd join` again to work for the new one"
            ),
            Order::Job(id) => self.job = Some(id),
            Order::Start(_) if self.leaving_by.is_some() => {}
            Order::Start(start) => {
                self.attachments.kill(start.rank);
                let report = self.crew.start(start).expect("a crew reports at once");
                let has_failed = matches!(report, Report::Ended { .. });
                self.queue(start, report);
                if has_failed {
                    self.queue(start, Report::Gone);
                }
            }
            Order::Signal(start, signal) => {
                if let Ok(signal) = Signal::try_from(signal) {
                    self.crew.signal(start, signal);
                }
            }
            Order::Release(start) => {
                self.crew.release(start);
                self.attachments.kill(start.rank);
                self.unsent.retain(|(_, other, _)| *other != start);
            }
            Order::End(exit) => {
                match exit {
                    Exit::Complete => info!("the job is complete"),
                    Exit::Stopped => info!("the job was stopped"),
                    _ => error!("the job has failed: see the daemon's log"),
                }
                return Ok(Some(exit));
            }
        }
        Ok(None)
    }

    fn queue(&mut self, start: Start, report: Report) {
        if self.uplink.is_none() || self.leaving_by.is_some() {
            return;
        }
        let mut due = Instant::now();
        match &report {
            Report::Started { pid } => {
                info!(rank = start.rank, pid, incarnation = start.incarnation, "worker started");
            }
            // This host may be stopped by itself, of which the supervisor would know nothing.
            Report::Ended { success: true, .. } => due += SETTLING,
            Report::Ended { how, .. } => warn!(rank = start.rank, "worker {how}"),
            Report::Gone => {}
        }
        self.unsent.push((due, start, report));
    }

    fn send_reports(&mut self) {
        let Some(uplink) = &self.uplink else { return };
        for (due, start, report) in std::mem::take(&mut self.unsent) {
            let is_attached = self.attachments.has(start.rank);
            let must_wait = Instant::now() < due
                || self.unsent.iter().any(|(_, earlier, _)| *earlier == start)
                || (is_attached && matches!(report, Report::Gone));
            match report {
                _ if must_wait => self.unsent.push((due, start, report)),
                Report::Ended { success: true, .. } if is_attached => {
                    let how = STILL_ATTACHED.into();
                    uplink.report(start, Report::Ended { how, success: false });
                }
                report => uplink.report(start, report),
            }
        }
    }

    fn answer(&mut self, request: Request, client: Client) {
        if let Request::Hold { rank, run, incarnation } = request {
            let is_it = |start: &Start| {
                (start.rank, start.run, start.incarnation) == (rank, run, incarnation)
            };
            if self.crew.running().iter().any(is_it) {
                self.attachments.add(rank, client);
            }
        } else if let Some(uplink) = &self.uplink {
            uplink.pass_on(request, client);
        }
    }

    /// Gives workers the job's grace period, or none the second time.
    fn leave(&mut self) {
        let uplink = self.uplink.as_ref().filter(|_| self.leaving_by.is_none());
        let grace = uplink.map_or(Duration::ZERO, |uplink| uplink.welcome().grace);
        info!("leaving: workers have {} to exit", humantime::format_duration(grace));
        self.leaving_by = Some(Instant::now() + grace);
        self.unsent.clear();
        for start in self.crew.running() {
            self.crew.ask_to_exit(start);
        }
    }

    fn has_left(&self) -> bool {
        let Some(deadline) = self.leaving_by else { return false };
        Instant::now() >= deadline
            || (self.crew.running().is_empty() && self.attachments.is_empty())
    }

    fn disconnect(&mut self) {
        for start in self.crew.running() {
            self.crew.release(start);
        }
        self.attachments.kill_all();
        self.unsent.clear();
        self.uplink = None;
    }
}

/// The job's directory on this host. Files that workers leave in it are kept.
struct StandIn(Arc<Directory>);

impl StandIn {
    fn create() -> Result<Self> {
        let name = format!("checkpointd-join-{:016x}", fastrand::u64(..));
        let directory = Directory::create_stand_in(&std::env::temp_dir().join(name))
            .context("set TMPDIR to a directory that this user can write")?;
        Ok(Self(Arc::new(directory)))
    }
}

impl Drop for StandIn {
    fn drop(&mut self) {
        self.0.remove_stand_in();
    }
}
