//! The supervisor's dealings with other hosts. It decides for their workers as for its own.

use std::sync::Arc;

use super::Supervisor;
use crate::rank::{Site, State, Worker};
use crate::remote::link::{Report, Start};
use crate::remote::{Host, Hub, News};

impl Supervisor<'_> {
    /// Shows every host this run's segment, and gives vacant ranks to the first that have room.
    pub(super) fn place_ranks(&mut self) {
        let Some(hub) = &mut self.daemon.hub else { return };
        let mut vacant = self.daemon.ranks.iter_mut().filter(|rank| rank.lacks_host());
        for (host, room) in &mut hub.hosts {
            host.show(&self.segment);
            for rank in vacant.by_ref().take(*room) {
                (rank.site, *room) = (Site::On(host.clone()), *room - 1);
            }
        }
    }

    pub(super) fn has_remote_writers(&self) -> bool {
        self.daemon.hub.as_ref().is_some_and(Hub::has_writers)
    }

    pub(super) fn hear_from_hosts(&mut self) {
        while let Some(hub) = &mut self.daemon.hub
            && let Ok(news) = hub.news.try_recv()
        {
            match news {
                News::Joined(host, room) => hub.hosts.push((host, room)),
                News::Report(start, report) => self.on_report(start, report),
                News::Lost(lost) => {
                    hub.hosts.retain(|(host, _)| !Arc::ptr_eq(host, &lost));
                    self.vacate(&lost);
                }
            }
        }
    }

    fn on_report(&mut self, start: Start, report: Report) {
        let Some(rank) = self.daemon.ranks.get_mut(start.rank) else { return };
        let is_running = matches!(rank.state, State::Running(_));
        // The report may be about a start that we have let go of.
        let (State::Running(Worker::Remote(process)) | State::Lingering(Worker::Remote(process))) =
            &mut rank.state
        else {
            return;
        };
        match report {
            _ if process.start != start => {}
            Report::Started { pid } => process.pid = Some(pid),
            Report::Gone => process.has_members = false,
            Report::Ended { how, success } if is_running => {
                let host = rank.site.name().unwrap_or_default();
                self.on_exit(start.rank, format!("{how} on {host}"), success);
            }
            Report::Ended { .. } => {}
        }
    }

    fn vacate(&mut self, lost: &Arc<Host>) {
        for number in 0..self.daemon.ranks.len() {
            let rank = &mut self.daemon.ranks[number];
            if !matches!(&rank.site, Site::On(host) if Arc::ptr_eq(host, lost)) {
                continue;
            }
            rank.site = Site::Vacant;
            match rank.state {
                State::Running(_) if self.ending.is_none() => {
                    rank.killed_by_us = true;
                    self.restart(number, format!("was lost with {}", lost.name));
                }
                State::Running(_) | State::Lingering(_) => rank.enter(State::Stopped),
                _ => {}
            }
        }
    }
}
