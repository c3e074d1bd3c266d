//! Ranks that another launcher starts: who is let in, and when.
//!
//! An *attempt* is one launch of all ranks. It begins when every rank of a launch has arrived and
//! no rank of the attempt before can commit any more. Who can commit is known from the ranks'
//! leases, which a forked child does not keep alive and a new daemon can read as well.

use std::time::{Duration, Instant};

use job_core::control::{Arrival, Errand, Reply, Request};
use job_core::{Status, WorkerState};
use nix::sys::signal::Signal;
use tracing::{info, warn};

use crate::member::{Attendance, Member, is_alive, launcher_of};
use crate::run::Run;
use crate::saver::Save;
use crate::socket::Client;

/// How long the ranks of a launch that was just killed get to go, before they count as healthy.
const DYING: Duration = Duration::from_secs(3);
const POLL_WHILE_WAITED_FOR: Duration = Duration::from_millis(2);
const POLL: Duration = Duration::from_millis(100);

struct Waiter {
    arrival: Arrival,
    client: Client,
    since: Instant,
}

impl Waiter {
    fn has_lost_its_launcher(&self) -> bool {
        launcher_of(&self.arrival, &self.client).is_some_and(|pid| !is_alive(pid))
    }
}

/// What whoever drives the attempts has to act on.
pub enum Turn {
    /// The last rank has left, as all before it did. It waits for the daemon's end.
    AllLeft(Client),
    /// New ranks would not find the segment.
    SegmentUnreachable,
    /// A launch waits that wants other settings, or another number of ranks.
    OtherSettings,
}

pub struct Attempts {
    /// How long the first rank of a launch waits for the last.
    timeout: Duration,
    /// Whether a rank is killed when this process dies.
    ranks_die_with_us: bool,
    waiting: Vec<Waiter>,
    /// By rank.
    members: Vec<Member>,
    /// How many have begun.
    count: u64,
    /// False from the launcher's end until the next attempt.
    is_open: bool,
    settings: Option<u64>,
    next_look: Instant,
}

impl Attempts {
    pub fn new(timeout: Duration, ranks_die_with_us: bool) -> Self {
        Self {
            timeout,
            ranks_die_with_us,
            waiting: Vec::new(),
            members: Vec::new(),
            count: 0,
            is_open: false,
            settings: None,
            next_look: Instant::now(),
        }
    }

    /// Ranks that have outlived a daemon are members from the start.
    pub fn begin_run(&mut self, run: &Run) {
        let member = |rank| match run.is_taken_up {
            true => Member::inherited(run.ranks.local_writer(rank)),
            false => Member::default(),
        };
        self.members = (0..run.ranks.count()).map(member).collect();
        self.is_open = run.is_taken_up;
    }

    pub fn arrive(&mut self, arrival: Arrival, client: Client, run: &mut Run) -> Option<Turn> {
        let settings = *self.settings.get_or_insert(arrival.settings);
        let is_alike = arrival.workers == self.members.len() && arrival.settings == settings;
        self.look_at_members(run);
        let is_idle = !self.has_members() && self.waiting.is_empty();
        if arrival.errand == Errand::Join && !is_alike && is_idle && !self.ranks_die_with_us {
            self.waiting.push(Waiter { arrival, client, since: Instant::now() });
            return Some(Turn::OtherSettings);
        }
        if arrival.rank >= arrival.workers || arrival.workers != self.members.len() {
            let ours = self.members.len();
            client.refuse(format!(
                "the job in {} is running with {ours} ranks, not {}: end it with `ctl stop`, or \
                 choose another directory",
                run.directory.path().display(),
                arrival.workers
            ));
            return None;
        }
        let rank = arrival.rank;
        let is_member = |number, incarnation| {
            let is_current = (number, incarnation) == (run.number, run.ranks.incarnation(rank));
            is_current && self.members[rank].is_present()
        };
        match arrival.errand {
            Errand::Return { run: number, incarnation } if is_member(number, incarnation) => {
                client.reply(&self.admission(rank, run));
                self.members[rank].reconnect(&arrival, client);
            }
            Errand::Return { .. } => client.refuse("the job has gone on without this process"),
            Errand::Leave { run: number, incarnation } if is_member(number, incarnation) => {
                return self.leave(rank, client, run);
            }
            Errand::Leave { .. } => client.refuse(
                "the job has gone on without this process, so its last commits may not be saved",
            ),
            Errand::Join if self.members[rank].is_process_of(&arrival, &client) => {
                client.refuse(format!(
                    "this process is attached as rank {rank} already: attach once, and share that handle"
                ));
            }
            Errand::Join | Errand::Visit => {
                self.waiting.push(Waiter { arrival, client, since: Instant::now() });
            }
        }
        None
    }

    /// Lets in or refuses those who wait. Returns when to call it again, too.
    pub fn act(&mut self, run: &mut Run) -> (Instant, Option<Turn>) {
        self.waiting.retain(|waiter| waiter.client.is_open());
        let now = Instant::now();
        if now < self.next_look && self.waiting.is_empty() {
            return (self.next_look, None);
        }
        self.look_at_members(run);
        let turn = self.serve_waiting(run);
        // Only ranks that are on their way out are worth a close watch.
        let is_close = !self.waiting.is_empty() && self.has_writers(run);
        self.next_look = now + if is_close { POLL_WHILE_WAITED_FOR } else { POLL };
        (self.next_look, turn)
    }

    /// Notes which members have gone, and saves at once when the first has.
    pub fn look_at_members(&mut self, run: &Run) {
        let was_whole = !self.is_broken();
        for (rank, member) in self.members.iter_mut().enumerate() {
            if member.is_present() {
                member.look(run.ranks.local_writer(rank));
            }
        }
        let lost = self.members.iter().position(|member| member.attendance == Attendance::Lost);
        if let (true, Some(rank)) = (was_whole, lost) {
            info!(rank, "a rank has ended without leaving");
            // Whatever ended it may end us next.
            if run.segment.has_commits() {
                run.save(Save::IfChanged);
            }
        }
    }

    /// The launcher has ended, so whoever comes next belongs to a new attempt.
    pub fn close(&mut self) {
        self.is_open = false;
        self.waiting.clear();
        self.signal_all(Signal::SIGKILL);
    }

    pub fn has_members(&self) -> bool {
        self.members.iter().any(Member::is_present)
    }

    pub fn is_waited_for(&self) -> bool {
        !self.waiting.is_empty()
    }

    /// Whether the process that started the last attempt's ranks is there to start them again.
    pub fn has_living_launcher(&self) -> bool {
        self.members.iter().any(|member| member.launcher_lives() == Some(true))
    }

    pub fn present_ranks(&self) -> Vec<usize> {
        (0..self.members.len()).filter(|&rank| self.members[rank].is_present()).collect()
    }

    /// Returns whether the rank had a process.
    pub fn signal(&self, rank: usize, signal: Signal) -> bool {
        self.members.get(rank).is_some_and(|member| member.signal(signal))
    }

    pub fn signal_all(&self, signal: Signal) {
        for member in &self.members {
            member.signal(signal);
        }
    }

    /// Has the lowest rank print a warning. Returns false if there is nobody to do so.
    pub fn warn(&self, text: &str) -> bool {
        let first_waiter = self.waiting.iter().min_by_key(|waiter| waiter.arrival.rank);
        let member = self.members.iter().find_map(Member::client);
        let Some(client) = member.or(first_waiter.map(|waiter| &waiter.client)) else {
            return false;
        };
        client.reply(&Reply::Warning(text.into()));
        true
    }

    pub fn refuse_waiting(&mut self, reason: &str) {
        for waiter in self.waiting.drain(..) {
            waiter.client.refuse(reason);
        }
    }

    pub fn describe(&self, status: &mut Status) {
        for (member, worker) in self.members.iter().zip(&mut status.workers) {
            worker.host = Some("local".into());
            worker.restarts = self.count.saturating_sub(1);
            worker.pid = member.pid();
            worker.state = match member.attendance {
                Attendance::Admitted(_) | Attendance::Writing => WorkerState::Running,
                Attendance::Expected => WorkerState::Waiting,
                Attendance::Left | Attendance::Lost => WorkerState::Stopped,
            };
        }
    }

    fn leave(&mut self, rank: usize, client: Client, run: &mut Run) -> Option<Turn> {
        self.members[rank].leave();
        if self.has_members() || self.ranks_die_with_us {
            client.reply(&Reply::Done);
        } else if self.is_broken() || self.is_waited_for() {
            // Another launch is likely, and will want the segment.
            run.answer(Request::MakeDurable, client);
        } else {
            return Some(Turn::AllLeft(client));
        }
        None
    }

    fn serve_waiting(&mut self, run: &mut Run) -> Option<Turn> {
        if self.is_open {
            for visitor in self.take_waiting(|waiter| waiter.arrival.errand == Errand::Visit) {
                visitor.client.reply(&self.admission(visitor.arrival.rank, run));
            }
        }
        // They could be taken for ranks of the next launch, if that has the same variables.
        for orphan in self.take_waiting(Waiter::has_lost_its_launcher) {
            orphan.client.refuse("the launcher has ended before all its ranks had arrived");
        }
        if self.waiting.is_empty() {
            return None;
        }
        let is_orphaned =
            |member: &Member| member.is_present() && member.launcher_lives() == Some(false);
        if self.is_broken() || self.members.iter().any(is_orphaned) {
            self.signal_all(Signal::SIGKILL);
        } else {
            self.refuse_second_launch(run);
        }
        let has_visitor = self.waiting.iter().any(|waiter| waiter.arrival.errand == Errand::Visit);
        let launch = self.whole_launch();
        if (launch.is_some() || has_visitor) && !self.has_members() && !self.has_writers(run) {
            if !run.is_reachable() {
                return Some(Turn::SegmentUnreachable);
            }
            self.begin(launch, run);
            return self.serve_waiting(run);
        }
        self.refuse_overdue(run);
        None
    }

    fn refuse_second_launch(&mut self, run: &Run) {
        let present = self.present_ranks();
        let is_rival = |waiter: &Waiter| {
            waiter.since.elapsed() >= DYING && present.binary_search(&waiter.arrival.rank).is_ok()
        };
        for rival in self.take_waiting(is_rival) {
            let rank = rival.arrival.rank;
            let pid =
                self.members[rank].pid().map_or(String::new(), |pid| format!(" as pid {pid}"));
            rival.client.refuse(format!(
                "the job in {} is running already, with rank {rank}{pid}: end it with `ctl stop`, \
                 or choose another directory",
                run.directory.path().display()
            ));
        }
    }

    fn refuse_overdue(&mut self, run: &Run) {
        let overdue = self.waiting.iter().find(|waiter| waiter.since.elapsed() >= self.timeout);
        let Some(launch) = overdue.map(|waiter| waiter.arrival.launch.clone()) else { return };
        let missing = self.missing_from(&launch);
        let time = humantime::format_duration(self.timeout);
        let reason = if missing.is_empty() {
            let writers = (0..self.members.len()).filter(|&rank| run.ranks.has_local_writer(rank));
            format!(
                "{} of an earlier launch did not end within {time}: see `ctl status`",
                name_ranks(&writers.collect::<Vec<_>>())
            )
        } else {
            format!(
                "{} of {} did not arrive within {time}. Every rank has to attach, on this host and \
                 to the same directory; the setting arrival-timeout gives them longer",
                name_ranks(&missing),
                self.members.len()
            )
        };
        info!("refused a launch: {reason}");
        for waiter in self.take_waiting(|waiter| waiter.arrival.launch == launch) {
            waiter.client.refuse(&reason);
        }
    }

    /// Without a launch, the attempt is one of short-lived visitors.
    fn begin(&mut self, launch: Option<String>, run: &mut Run) {
        if let Err(cause) = run.restart_all() {
            warn!("cannot begin an attempt: {cause}");
            return self.refuse_waiting(&cause.to_string());
        }
        self.count += 1;
        self.is_open = true;
        info!(attempt = self.count, workers = self.members.len(), "the ranks start");
        for rank in 0..self.members.len() {
            run.ranks.begin_incarnation(rank);
            self.members[rank] = Member::default();
        }
        let is_of_it = |waiter: &Waiter| {
            waiter.arrival.errand == Errand::Join && Some(&waiter.arrival.launch) == launch.as_ref()
        };
        for waiter in self.take_waiting(is_of_it) {
            let rank = waiter.arrival.rank;
            if self.members[rank].is_present() {
                self.waiting.push(waiter);
            } else {
                waiter.client.reply(&self.admission(rank, run));
                self.members[rank] = Member::admitted(&waiter.arrival, waiter.client);
            }
        }
    }

    /// A launch of which every rank waits.
    fn whole_launch(&self) -> Option<String> {
        let firsts = self.waiting.iter().filter(|waiter| waiter.arrival.rank == 0);
        let mut launches = firsts.map(|waiter| &waiter.arrival.launch);
        launches.find(|launch| self.missing_from(launch).is_empty()).cloned()
    }

    fn missing_from(&self, launch: &str) -> Vec<usize> {
        let mut has_arrived = vec![false; self.members.len()];
        for Waiter { arrival, .. } in &self.waiting {
            if arrival.errand == Errand::Join && arrival.launch == launch {
                has_arrived[arrival.rank] = true;
            }
        }
        (0..has_arrived.len()).filter(|&rank| !has_arrived[rank]).collect()
    }

    fn is_broken(&self) -> bool {
        self.members.iter().any(|member| member.attendance == Attendance::Lost)
    }

    fn has_writers(&self, run: &Run) -> bool {
        (0..self.members.len()).any(|rank| run.ranks.has_local_writer(rank))
    }

    fn take_waiting(&mut self, is_chosen: impl Fn(&Waiter) -> bool) -> Vec<Waiter> {
        self.waiting.extract_if(.., |waiter| is_chosen(waiter)).collect()
    }

    fn admission(&self, rank: usize, run: &Run) -> Reply {
        Reply::Admitted {
            run: run.number,
            incarnation: run.ranks.incarnation(rank),
            dies_with_daemon: self.ranks_die_with_us,
        }
    }
}

fn name_ranks(ranks: &[usize]) -> String {
    const MOST_NAMED: usize = 16;
    let named: Vec<_> = ranks.iter().take(MOST_NAMED).map(usize::to_string).collect();
    match ranks.len() {
        1 => format!("rank {}", named[0]),
        count if count > MOST_NAMED => {
            format!("ranks {} and {} more", named.join(", "), count - MOST_NAMED)
        }
        _ => format!("ranks {}", named.join(", ")),
    }
}
