//! Workers that the daemon starts itself, here and on joined hosts.

use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use checkpointer::{Client, Run};
use job_core::control::{Reply, Request};
use job_core::{DEFAULT_PROTOCOL, Directory, Sizing, Status};
use tracing::{error, warn};

use super::config::Supervision;
use super::events::{Event, Events};
use super::workers::Workers;
use crate::cluster::{Hub, HubNews};
use crate::exit::Exit;
use crate::supervise::{Crew, Ending, Output, Site, Supervisor};

pub(super) struct Supervised {
    supervisor: Supervisor,
    crew: Arc<Crew>,
    /// With `--listen`.
    hub: Option<Hub>,
}

impl Supervised {
    pub fn new(
        config: Supervision,
        sizing: &Sizing,
        directory: &Arc<Directory>,
        events: &Events,
        output: Output,
    ) -> Result<Self> {
        let is_remote: Vec<_> = (0..sizing.workers).map(|rank| config.is_remote(rank)).collect();
        let mut hub = None;
        if let Some(listening) = config.listening {
            let job = (sizing.workers, config.policy.grace);
            hub = Some(Hub::listen(listening, job, directory.clone(), events.poster(Event::Hub))?);
            if sizing.protocol != DEFAULT_PROTOCOL {
                warn!("under this protocol, remote workers get keys to the memory of all workers");
            }
        }
        let crew = Arc::new(Crew::new(config.programs, directory.clone(), output));
        let site = |is_remote: bool| (!is_remote).then(|| crew.clone() as Arc<dyn Site>);
        let supervisor = Supervisor::new(config.policy, is_remote.into_iter().map(site).collect());
        Ok(Self { supervisor, crew, hub })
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
}

impl Workers for Supervised {
    fn begin_run(&mut self, run: &mut Run) {
        self.supervisor.begin_run(run);
        if let Some(hub) = &self.hub {
            hub.show(run.segment());
        }
    }

    fn act(&mut self, run: &mut Run, _: &Events) -> Instant {
        if self.ending().is_some() {
            self.hear_from_crew(run);
        }
        self.supervisor.act(run)
    }

    fn handle(&mut self, event: Event, run: &mut Run) {
        match event {
            Event::ChildEnded => self.hear_from_crew(run),
            Event::StopSignal => self.supervisor.on_stop_signal(run),
            Event::Returned(rank) => self.supervisor.take_back(rank, run),
            Event::Hub(news) => self.hear_from_hub(news, run),
            _ => {}
        }
    }

    fn answer(&mut self, request: Request, client: Client, run: &mut Run, events: &Events) {
        match request {
            Request::CheckSegment => {
                self.supervisor.check_reachable(run);
            }
            Request::Borrow { rank } => {
                let post = events.poster(Event::Returned);
                self.supervisor.lend(rank, client, move || post(rank), run);
            }
            Request::Kill { rank } => match self.supervisor.kill(rank) {
                true => client.reply(&Reply::Done),
                false => client.refuse_kill(rank),
            },
            Request::Arrive(_) => client.refuse(format!(
                "`checkpointd run` (pid {}) is running the job in this directory, with workers of \
                 its own: end it with `ctl stop`, or choose another directory",
                std::process::id()
            )),
            _ => client.refuse("this is the daemon's host"),
        }
    }

    fn end(&mut self, ending: Ending, run: &mut Run) {
        self.supervisor.end(ending, run);
    }

    fn ending(&self) -> Option<Ending> {
        self.supervisor.ending()
    }

    fn describe(&self, status: &mut Status) {
        self.supervisor.describe(status);
        status.listen = self.hub.as_ref().map(|hub| hub.address.to_string());
    }

    fn last_words(&self, again: &str) {
        self.crew.await_output();
        if let Some(Ending::GaveUp(rank)) = self.ending() {
            error!(
                rank,
                last_output = self.crew.last_output(rank),
                "giving up: {}; fix the worker, and {again} resumes the job",
                self.supervisor.explain_failure(rank)
            );
        }
    }

    fn dismiss(&mut self, exit: &Result<Exit>) {
        if let Some(hub) = self.hub.take() {
            hub.dismiss(*exit.as_ref().unwrap_or(&Exit::Failed));
        }
    }
}
