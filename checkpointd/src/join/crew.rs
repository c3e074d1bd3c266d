//! The main thread of `join`: it carries out the daemon's orders, and reports on the workers.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::PathBuf;
use std::sync::mpsc::Receiver;
use std::time::{Duration, Instant};

use anyhow::Result;
use job::host::Identity;
use job::host::control::Request;
use nix::sys::signal::Signal;
use tracing::{error, info, warn};

use super::uplink::{News, Uplink};
use crate::Exit;
use crate::events::{Client, Event};
use crate::output::Output;
use crate::process::{self, Process};
use crate::rank::{self, Rank, State, Worker};
use crate::remote::link::{Order, Report, Start};
use crate::supervisor::{SETTLING, STILL_ATTACHED, STOPPING_POLL};

pub struct Crew<'a> {
    directory: PathBuf,
    words: &'a [OsString],
    output: &'a Output,
    uplink: Option<Uplink>,
    /// The id of the job that this host first worked for.
    job: Option<u128>,
    /// The latest start of each rank that has run here.
    members: BTreeMap<usize, Member>,
    /// We were told to stop, and the grace period ends then. The daemon is told nothing more, since
    /// a worker that exits 0 now has not finished.
    leaving_by: Option<Instant>,
}

struct Member {
    start: Start,
    rank: Rank,
    /// That it exited 0 is reported then. See [`State::Exited`].
    success_due: Option<Instant>,
}

impl<'a> Crew<'a> {
    pub fn new(directory: PathBuf, words: &'a [OsString], output: &'a Output) -> Self {
        Self {
            directory,
            words,
            output,
            uplink: None,
            job: None,
            members: BTreeMap::new(),
            leaving_by: None,
        }
    }

    pub fn serve(mut self, events: &Receiver<Event>, news: &Receiver<News>) -> Result<Exit> {
        let exit = loop {
            let is_watching = self.watch_ended_workers() || self.leaving_by.is_some();
            if self.has_left() {
                info!("left the job; its ranks go to the next host that joins");
                break Ok(Exit::Stopped);
            }
            match events.recv_timeout(if is_watching { STOPPING_POLL } else { Duration::MAX }) {
                Ok(Event::ChildEnded) => self.reap(),
                Ok(Event::StopSignal) => self.leave(),
                Ok(Event::Request(request, client)) => self.answer(request, client),
                Ok(Event::Remote) => {
                    if let Some(exit) = news.try_iter().find_map(|news| self.hear(news)) {
                        break exit;
                    }
                }
                _ => {}
            }
        };
        self.disconnect();
        rank::await_output(self.output, self.members.values().map(|member| &member.rank));
        exit
    }

    /// Returns how to exit, if it is time to.
    fn hear(&mut self, news: News) -> Option<Result<Exit>> {
        match news {
            News::Joined(uplink) => self.uplink = Some(uplink),
            News::Lost => self.disconnect(),
            News::GaveUp(cause) => return Some(Err(cause)),
            News::Order(Order::Job(id)) => {
                if *self.job.get_or_insert(id) != id {
                    return Some(Err(anyhow::anyhow!(
                        "the daemon at that address now runs another job, which has none of this \
                         one's state: resume this job there from its directory or its replica, or \
                         run `checkpointd join` again to work for the new one"
                    )));
                }
            }
            News::Order(Order::Start(start)) => self.start(start),
            News::Order(Order::Signal(start, signal)) => {
                let worker = self.rank_of(start)?.process()?;
                worker.signal(Signal::try_from(signal).ok()?);
            }
            News::Order(Order::Release(start)) => self.rank_of(start)?.enter(State::Stopped),
            News::Order(Order::End(exit)) => {
                match exit {
                    Exit::Complete => info!("the job is complete"),
                    Exit::Stopped => info!("the job was stopped"),
                    _ => error!("the job has failed: see the daemon's log"),
                }
                return Some(Ok(exit));
            }
        }
        None
    }

    fn start(&mut self, start: Start) {
        let (Some(uplink), None) = (&self.uplink, self.leaving_by) else { return };
        let Start { rank: number, run, incarnation } = start;
        let (directory, mut rank) = (self.directory.clone(), Rank::default());
        let identity =
            Identity { directory, rank: number, run: Some(run), incarnation: Some(incarnation) };
        let environment = identity.environment(uplink.welcome().workers);
        match Process::spawn(self.words, None, environment, (self.output, number)) {
            Ok((process, transcript)) => {
                let pid = process.pid.as_raw() as u32;
                info!(rank = number, pid, incarnation, "worker started");
                uplink.report(start, Report::Started { pid });
                (rank.state, rank.transcript) =
                    (State::Running(Worker::Local(process)), transcript);
            }
            Err(cause) => {
                let how = format!("could not start {:?}: {cause}", self.words[0]);
                uplink.report(start, Report::Ended { how, success: false });
                uplink.report(start, Report::Gone);
            }
        }
        self.members.insert(number, Member { start, rank, success_due: None });
    }

    fn reap(&mut self) {
        while let Some((pid, status)) = process::reap() {
            let Some(member) = self.members.values_mut().find(|it| it.rank.is_led_by(pid)) else {
                continue;
            };
            if let State::Running(worker) = std::mem::take(&mut member.rank.state) {
                member.rank.state = State::Lingering(worker);
            }
            let (start, how) = (member.start, process::describe(status));
            if status.success() {
                member.success_due = Some(Instant::now() + SETTLING);
            } else if let (Some(uplink), None) = (&self.uplink, self.leaving_by) {
                warn!(rank = start.rank, "worker {how}");
                uplink.report(start, Report::Ended { how, success: false });
            }
        }
    }

    /// Reports on workers whose leader has ended. Returns whether there is more to wait for.
    fn watch_ended_workers(&mut self) -> bool {
        let (Some(uplink), None) = (&self.uplink, self.leaving_by) else { return false };
        let mut is_watching = false;
        for Member { start, rank, success_due } in self.members.values_mut() {
            if success_due.take_if(|due| Instant::now() >= *due).is_some() {
                let (how, success) = match rank.is_attached() {
                    true => (STILL_ATTACHED.into(), false),
                    false => (process::describe(Default::default()), true),
                };
                uplink.report(*start, Report::Ended { how, success });
            }
            if !matches!(rank.state, State::Lingering(_)) {
                continue;
            } else if success_due.is_some() || rank.has_processes() {
                is_watching = true;
            } else {
                rank.enter(State::Stopped);
                uplink.report(*start, Report::Gone);
            }
        }
        is_watching
    }

    fn answer(&mut self, request: Request, client: Client) {
        if let Request::Hold { rank, run, incarnation } = request {
            let held = self.rank_of(Start { rank, run, incarnation });
            if let Some(rank) = held.filter(|rank| rank.process().is_some()) {
                rank.hold(client);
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
        self.members
            .values()
            .filter_map(|member| member.rank.process())
            .for_each(Worker::ask_to_exit);
    }

    fn has_left(&mut self) -> bool {
        self.leaving_by.is_some_and(|deadline| {
            Instant::now() >= deadline
                || !self.members.values_mut().any(|it| it.rank.has_processes())
        })
    }

    fn disconnect(&mut self) {
        for member in self.members.values_mut() {
            member.rank.enter(State::Stopped);
            member.success_due = None;
        }
        self.uplink = None;
    }

    fn rank_of(&mut self, start: Start) -> Option<&mut Rank> {
        let member = self.members.get_mut(&start.rank).filter(|member| member.start == start);
        member.map(|member| &mut member.rank)
    }
}
