//! The daemon's end of a session. It lasts until the connection ends, which the caller sees to.

use std::collections::HashMap;
use std::collections::hash_map::Entry as Slot;
use std::io::{self, Read, Write};
use std::net::IpAddr;
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use job_core::control::{self, Opening};
use job_core::session::{Grant, Listed, Outcome, ReaderAsks, WriterAsks};
use job_core::source::{Entry, Source, Stored};
use job_core::{Directory, Error, ErrorKind, Identity, JobSegment, Plan, Reader, Result, Role};
use serde::Serialize;
use shm_registers::fabric::{Provider, Target};
use shm_registers::{Fault, Lease, Memory};

/// So that a session that has ended is soon noticed.
const LONGEST_WAIT: Duration = Duration::from_millis(250);
const INLINE_BYTES: u64 = 1024;
/// Of a page of entries, well below the limit of a message.
const PAGE_BYTES: usize = 256 << 10;

/// How writers reach the segment.
#[derive(Clone, Copy)]
pub struct Fabric {
    pub provider: Provider,
    /// Our address, as the other host knows it.
    pub host: IpAddr,
    /// The deadline of each one-sided operation.
    pub patience: Duration,
}

/// When this returns, the process at the other end is fenced, and holds no rank and no seat.
pub fn serve(
    directory: &Directory,
    segment: &Arc<JobSegment>,
    opening: Opening,
    fabric: Fabric,
    peer: &mut (impl Read + Write + AsFd),
) -> io::Result<()> {
    match opening {
        Opening::Writer { rank, run, incarnation } => {
            let identity = Identity { directory: PathBuf::new(), rank, run, incarnation };
            match ServedWriter::admit(segment, &identity, fabric) {
                Ok((writer, grant)) => reply(peer, Ok(grant)).and_then(|()| writer.serve(peer)),
                Err(error) => refuse(peer, error),
            }
        }
        Opening::Reader { rank } => {
            let rank = rank.filter(|&rank| rank < segment.workers());
            let reader = Reader::new(segment.clone(), rank.map_or(Role::Tool, Role::Worker));
            reply(peer, Ok(()))?;
            ServedReader { directory, segment, rank, reader, cuts: HashMap::new(), taken: 0 }
                .serve(peer)
        }
    }
}

/// Answers an opening with an error.
pub fn refuse(peer: &mut impl Write, why: Error) -> io::Result<()> {
    reply::<()>(peer, Err(why))
}

fn reply<T: Serialize>(peer: &mut impl Write, result: Result<T>) -> io::Result<()> {
    let outcome: Outcome<T> = result.map_err(Into::into);
    control::send(peer, &outcome)
}

fn reply_bulk(peer: &mut impl Write, bytes: Result<&[u8]>) -> io::Result<()> {
    reply(peer, bytes.clone().map(|bytes| bytes.len() as u64))?;
    peer.write_all(bytes.unwrap_or_default())
}

struct ServedWriter<'a> {
    segment: &'a Arc<JobSegment>,
    rank: usize,
    target: Target,
    /// After the target, so that the rank is free only once that is fenced.
    _lease: Lease,
}

impl<'a> ServedWriter<'a> {
    fn admit(
        segment: &'a Arc<JobSegment>,
        identity: &Identity,
        Fabric { provider, host, patience }: Fabric,
    ) -> Result<(Self, Grant)> {
        segment.check_is_current(identity)?;
        let rank = identity.rank;
        let memory = segment.memory.clone();
        let _lease = segment.take_rank(rank)?;
        // Again, since the daemon may have moved on while we waited for the rank.
        let (run, incarnation) = segment.check_is_current(identity)?;
        let allowed = match &segment.plan {
            Plan::Stamped(layout) => layout.used_by_writer(rank).into(),
            // Their registers share one pool of buffers.
            Plan::Adapted(..) => std::iter::once(0..memory.size()).collect(),
        };
        let target = Target::open(provider, host, memory, allowed)?;
        let grant = Grant {
            sizing: segment.setup().sizing.clone(),
            run,
            incarnation,
            target: target.address(),
            patience,
            when_full: segment.explain(Fault::Full.into()).to_string(),
        };
        Ok((Self { segment, rank, target, _lease }, grant))
    }

    fn serve(mut self, peer: &mut (impl Read + Write + AsFd)) -> io::Result<()> {
        let segment = self.segment;
        let rank = self.rank;
        let mut announced = 0;
        loop {
            // Ringing the bell here saves every commit a round trip.
            self.target.serve_until(peer.as_fd(), || {
                if let Ok(commit) = segment.latest_commit(rank)
                    && commit != announced
                {
                    announced = commit;
                    let _ = segment.announce(rank, commit);
                }
            });
            match control::receive(&mut *peer)? {
                WriterAsks::Target(call) => reply(peer, Ok(self.target.answer(call))),
                WriterAsks::Ticket => reply(peer, segment.ticket()),
                WriterAsks::Timestamp => reply(peer, segment.timestamp()),
                WriterAsks::Announce(commit) => reply(peer, segment.announce(rank, commit)),
                WriterAsks::OwnState => {
                    let states = match segment.plan {
                        Plan::Stamped(_) => Err(no_such("component")),
                        Plan::Adapted(..) => {
                            Reader::new(segment.clone(), Role::Tool).scan_in_turn()
                        }
                    };
                    let own = states.as_ref().map(|states| states[rank].encoded());
                    reply_bulk(peer, own.map_err(Error::clone))
                }
            }?;
        }
    }
}

struct ServedReader<'a> {
    directory: &'a Directory,
    segment: &'a JobSegment,
    rank: Option<usize>,
    cuts: HashMap<u64, HeldCut>,
    reader: Reader,
    taken: u64,
}

/// A cut, and the entries of the ranks that have been asked about.
type HeldCut = (Arc<dyn Source>, HashMap<usize, Vec<Entry>>);

impl ServedReader<'_> {
    fn serve(mut self, peer: &mut (impl Read + Write)) -> io::Result<()> {
        loop {
            match control::receive(&mut *peer)? {
                ReaderAsks::Cut(checkpoint) => reply(peer, self.cut(checkpoint)),
                ReaderAsks::Checkpoints => {
                    reply(peer, self.directory.archive().and_then(|archive| Ok(archive.ids()?)))
                }
                ReaderAsks::Entries { cut, rank, from } => reply(peer, self.page(cut, rank, from)),
                ReaderAsks::Bytes { cut, rank, position } => {
                    let sent = self.entries(cut, rank).and_then(|(source, entries)| {
                        let entry = entries.get(position).ok_or_else(|| no_such("value"))?;
                        entry.lend(source, |bytes| reply_bulk(peer, Ok(bytes)))
                    });
                    sent.unwrap_or_else(|error| refuse(peer, error))
                }
                ReaderAsks::Leave(cut) => {
                    self.cuts.remove(&cut);
                    reply(peer, Ok(()))
                }
                ReaderAsks::Wait { since, longest } => {
                    let rank = self.rank.unwrap_or(usize::MAX);
                    let longest = LONGEST_WAIT.min(longest);
                    reply(
                        peer,
                        self.segment.wait_for_change(since.into_iter(), rank, Some(longest)),
                    )
                }
            }?;
        }
    }

    fn cut(&mut self, checkpoint: Option<u64>) -> Result<(u64, Vec<u64>)> {
        let cut = match checkpoint {
            Some(id) => Arc::new(Stored(self.directory.archive()?.checkpoint(id)?)),
            None => self.reader.cut()?,
        };
        let commits = (0..cut.workers()).map(|rank| cut.commit(rank)).collect();
        self.taken += 1;
        self.cuts.insert(self.taken, (cut, HashMap::new()));
        Ok((self.taken, commits))
    }

    fn entries(&mut self, cut: u64, rank: usize) -> Result<(&dyn Source, &[Entry])> {
        let held = self.cuts.get_mut(&cut).filter(|(cut, _)| rank < cut.workers());
        let (cut, listed) = held.ok_or_else(|| no_such("cut"))?;
        let entries = match listed.entry(rank) {
            Slot::Occupied(known) => known.into_mut(),
            Slot::Vacant(unknown) => unknown.insert(cut.entries(rank)?),
        };
        Ok((&**cut, entries))
    }

    fn page(&mut self, cut: u64, rank: usize, from: usize) -> Result<(Vec<Listed>, bool)> {
        let (source, entries) = self.entries(cut, rank)?;
        let mut page = Vec::new();
        let mut size = 0;
        for entry in entries.iter().skip(from) {
            if size >= PAGE_BYTES {
                return Ok((page, false));
            }
            let Entry { kind, commit, len, .. } = *entry;
            let bytes =
                (len <= INLINE_BYTES).then(|| entry.lend(source, <[u8]>::to_vec)).transpose()?;
            let name = entry.name.clone();
            let detail = entry.detail.clone();
            size += size_of::<Listed>()
                + name.len()
                + detail.len()
                + bytes.as_ref().map_or(0, Vec::len);
            page.push(Listed { name, kind, detail, commit, len, bytes });
        }
        Ok((page, true))
    }
}

fn no_such(what: &str) -> Error {
    Error::new(ErrorKind::Invalid, format!("the daemon knows no such {what}"))
}
