//! Broken variants of steps, made by hiding or changing accesses.

use std::cell::Cell;

/// Where things are with up to 64 seats, of which there are [`SEATS`].
pub const SEATS: usize = 4;
const SEATS_AT: u64 = 128;
const HEADS_AT: u64 = SEATS_AT + 64 * SEATS as u64;
pub const LINE: u64 = SEATS_AT + 24;
const WANTED: u64 = LINE + 16;
const HOLDS: u64 = LINE + 24;
const ROLLBACKS: u64 = LINE + 32;
const LEAVING: u64 = 1 << 60;
const PLEDGED: u64 = 2 << 60;
const PENDING: u64 = 6 << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Flaw {
    /// A worker takes its own pledges for everyone's.
    NoTestForSharing,
    /// A worker withdraws a pledge without having marked it as leaving.
    NoAnnouncement,
    /// The look after marking a pledge gives the same as the one before.
    NoSecondLook,
    /// A pledge counts before its commit is published.
    PledgeCountsEarly,
    /// A successor leaves the pledge of a commit that was never published.
    RestartKeepsPledge,
    NoHelpForPendingHold,
    HoldNotCounted,
    HoldOfOriginIgnored,
    RollbackNotCounted,
    /// A rollback opens no slots for the values that come back.
    RollbackOnlyCloses,
}

/// One process's flaw.
pub struct Saboteur {
    flaw: Flaw,
    /// `None` for a reader or the supervisor.
    worker: Option<usize>,
    workers: usize,
    last_look: [Cell<u64>; 3],
    has_announced: Cell<bool>,
}

impl Saboteur {
    pub fn new(flaw: Flaw, worker: Option<usize>, workers: usize) -> Self {
        Self { flaw, worker, workers, last_look: Default::default(), has_announced: false.into() }
    }

    /// Which word of some worker's head this is.
    fn head_word(&self, at: u64) -> Option<u64> {
        let heads = HEADS_AT..HEADS_AT + 128 * self.workers as u64;
        heads.contains(&at).then(|| (at - HEADS_AT) % 128 / 8)
    }

    /// The word to load instead.
    pub fn redirect(&self, at: u64) -> u64 {
        match (self.flaw, self.worker, self.head_word(at)) {
            (Flaw::NoTestForSharing, Some(own), Some(word @ (0 | 4..))) => {
                HEADS_AT + 128 * own as u64 + 8 * word
            }
            _ => at,
        }
    }

    /// What a load returns instead.
    pub fn loaded(&self, at: u64, word: u64, recovering: bool) -> u64 {
        let is_worker = self.worker.is_some();
        let is_origin_time = (SEATS_AT..HEADS_AT).contains(&at) && at % 64 == 16;
        match self.flaw {
            Flaw::NoSecondLook if (LINE..=WANTED).contains(&at) => {
                let last = &self.last_look[(at - LINE) as usize / 8];
                if !self.has_announced.get() {
                    last.set(word);
                }
                last.get()
            }
            Flaw::PledgeCountsEarly if !recovering && self.head_word(at) >= Some(10) => {
                word.saturating_sub(1)
            }
            Flaw::NoHelpForPendingHold if is_worker && word >> 60 == PENDING >> 60 => 0,
            Flaw::HoldNotCounted if at == HOLDS => 0,
            Flaw::HoldOfOriginIgnored if is_origin_time => 0,
            Flaw::RollbackNotCounted if at == ROLLBACKS => 0,
            _ => word,
        }
    }

    pub fn drops_store(&self, at: u64, value: u64, recovering: bool) -> bool {
        let is_mark = self.head_word(at).is_some_and(|word| (4..10).contains(&word));
        let is_announcement = is_mark && value >> 60 == (PLEDGED | LEAVING) >> 60;
        if is_mark {
            self.has_announced.set(is_announcement);
        }
        match self.flaw {
            Flaw::NoAnnouncement => is_announcement,
            Flaw::RestartKeepsPledge => recovering && is_mark && value == 0,
            Flaw::RollbackOnlyCloses => self.worker.is_none() && value >> 56 == 0x7e,
            _ => false,
        }
    }
}
