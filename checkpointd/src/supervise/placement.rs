//! Which of the joined hosts runs which rank.

use std::sync::Arc;

use checkpointer::Run;

use super::rank::Phase;
use super::site::Site;
use super::supervisor::Supervisor;

impl Supervisor {
    /// `room` is how many ranks it takes.
    pub fn add_site(&mut self, site: Arc<dyn Site>, room: usize) {
        self.joined.push((site, room));
    }

    /// All of its processes are fenced by now.
    pub fn lose_site(&mut self, lost: &Arc<dyn Site>, run: &mut Run) {
        self.joined.retain(|(site, _)| !Arc::ptr_eq(site, lost));
        for number in 0..self.ranks.len() {
            let rank = &mut self.ranks[number];
            if !rank.site.as_ref().is_some_and(|site| Arc::ptr_eq(site, lost)) {
                continue;
            }
            rank.site = None;
            match rank.phase {
                Phase::Running(_) if self.ending.is_none() => {
                    rank.killed_by_us = true;
                    let name = lost.remote_name().unwrap_or_default();
                    self.restart(number, format!("was lost with {name}"), run);
                }
                Phase::Running(_) | Phase::Lingering(_) => self.enter(number, Phase::Stopped, run),
                _ => {}
            }
        }
    }

    /// Gives vacant ranks to the first hosts that have room.
    pub(super) fn place_ranks(&mut self) {
        let mut vacant = self.ranks.iter_mut().filter(|rank| rank.lacks_site());
        for (site, room) in &mut self.joined {
            for rank in vacant.by_ref().take(*room) {
                rank.site = Some(site.clone());
                *room -= 1;
            }
        }
    }

    pub(super) fn has_remote_writers(&self) -> bool {
        self.joined.iter().any(|(site, _)| site.has_remote_writers())
    }
}
