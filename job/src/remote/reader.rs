//! Cuts that the daemon holds for a reader on another host. Values are fetched when asked for.

use std::sync::Arc;
use std::time::Duration;

use job_core::Directory;
use job_core::control::Opening;
use job_core::session::{Listed, ReaderAsks};
use job_core::source::{Entry, Source};

use super::session::Session;
use crate::{Cut, ErrorKind, Result};

pub(crate) struct RemoteReader {
    directory: Arc<Directory>,
    rank: Option<usize>,
    /// Opened on first use.
    session: Option<Arc<Session>>,
}

impl RemoteReader {
    pub(crate) fn new(directory: Arc<Directory>, rank: Option<usize>) -> Self {
        Self { directory, rank, session: None }
    }

    pub(crate) fn checkpoints(&mut self) -> Result<Vec<u64>> {
        self.with_session(|session| session.ask(&ReaderAsks::Checkpoints))
    }

    /// Of a checkpoint, or else live.
    pub(crate) fn cut(&mut self, checkpoint: Option<u64>) -> Result<Cut> {
        self.with_session(|session| {
            let (number, commits) = session.ask(&ReaderAsks::Cut(checkpoint))?;
            let cut = RemoteCut { session: session.clone(), number, commits, checkpoint };
            Ok(Cut::new(Arc::new(cut)))
        })
    }

    /// Whether another rank has gone past `since`. May return before `longest` has passed.
    pub(super) fn wait(&mut self, since: &[u64], longest: Duration) -> Result<bool> {
        self.with_session(|session| session.ask(&ReaderAsks::Wait { since: since.into(), longest }))
    }

    /// Reading changes nothing, so it can be repeated if the old session has ended since.
    fn with_session<T>(&mut self, read: impl Fn(&Arc<Session>) -> Result<T>) -> Result<T> {
        if let Some(session) = self.session.as_ref().filter(|session| session.is_usable()) {
            match read(session) {
                Err(error) if error.kind() == ErrorKind::NoDaemon => {}
                result => return result,
            }
        }
        let (session, ()) = Session::open(&self.directory, Opening::Reader { rank: self.rank })?;
        read(self.session.insert(Arc::new(session)))
    }
}

struct RemoteCut {
    session: Arc<Session>,
    number: u64,
    commits: Vec<u64>,
    checkpoint: Option<u64>,
}

impl Source for RemoteCut {
    fn workers(&self) -> usize {
        self.commits.len()
    }

    fn commit(&self, rank: usize) -> u64 {
        self.commits[rank]
    }

    fn checkpoint(&self) -> Option<u64> {
        self.checkpoint
    }

    fn entries(&self, rank: usize) -> Result<Vec<Entry>> {
        let mut entries = Vec::new();
        loop {
            let request = ReaderAsks::Entries { cut: self.number, rank, from: entries.len() };
            let (page, is_last): (Vec<Listed>, bool) = self.session.ask(&request)?;
            for Listed { name, kind, detail, commit, len, bytes } in page {
                let at = entries.len() as u64;
                let fetched = bytes.map(Into::into).unwrap_or_default();
                entries.push(Entry { rank, name, kind, detail, commit, len, at, fetched });
            }
            if is_last {
                return Ok(entries);
            }
        }
    }

    fn bytes<'a>(&'a self, entry: &'a Entry) -> Result<&'a [u8]> {
        let cut = self.number;
        let rank = entry.rank;
        let position = entry.at as usize;
        entry.fetch_once(|| self.session.ask_bulk(&ReaderAsks::Bytes { cut, rank, position }))
    }
}

impl Drop for RemoteCut {
    fn drop(&mut self) {
        // If this fails the session has ended, and all its cuts with it.
        let _ = self.session.ask::<()>(&ReaderAsks::Leave(self.number));
    }
}
