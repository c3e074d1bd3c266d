//! The names of a replica's objects, and reading and committing its heads.

use std::collections::BTreeMap;
use std::fmt;
use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::Bucket;
use crate::error::{Error, Result, found};
use crate::folder::{MAX_ID, Name};
use crate::format::head::Head;

/// Enough for four million objects.
const MAX_HEAD: u64 = 256 << 20;

/// How often a reader starts again because a writer has overtaken it.
const MAX_LOADS: u32 = 20;

/// One upload of a file.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) struct Object {
    /// The head that it was uploaded for.
    pub head: u64,
    pub nonce: u64,
    pub name: Name,
    pub size: u64,
}

impl fmt::Display for Object {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{:010}-{:016x}-{}", self.head, self.nonce, self.name)
    }
}

impl Object {
    /// Accepts only what we would have written ourselves.
    fn parse(text: &str, size: u64) -> Option<Self> {
        let mut parts = text.splitn(3, '-');
        let object = Self {
            head: parts.next()?.parse().ok().filter(|head| *head <= MAX_ID)?,
            nonce: u64::from_str_radix(parts.next()?, 16).ok()?,
            name: Name::parse(parts.next()?)?,
            size,
        };
        (object.to_string() == text).then_some(object)
    }
}

/// A head, and the changes that a writer has made since.
#[derive(Clone, Default)]
pub(super) struct View {
    /// Its list of objects is as it was committed.
    pub head: Head,
    /// By the name of the file.
    pub files: BTreeMap<String, Object>,
    /// Objects that are there, and do not count.
    pub strays: Vec<Object>,
    /// The numbers of the heads that are there, in rising order.
    heads: Vec<u64>,
}

impl View {
    pub fn key(&self, object: &Object) -> String {
        format!("{}{object}", folder(self.head.generation))
    }

    /// Of the newest checkpoint, even if its manifest has been lost.
    pub fn highest_id(&self) -> Option<u64> {
        let id = |object: &Object| match object.name {
            Name::Manifest(id) => Some(id),
            _ => None,
        };
        self.files.values().filter_map(id).chain([self.head.highest_id]).max().filter(|id| *id > 0)
    }

    /// Lets those of the `listed` objects count that are among `wanted`.
    fn sort_out(&mut self, listed: Vec<Object>, mut wanted: Vec<String>) {
        wanted.sort_unstable();
        let counts = |object: &Object| wanted.binary_search(&object.to_string()).is_ok();
        let (files, strays): (Vec<_>, _) = listed.into_iter().partition(counts);
        self.files = files.into_iter().map(|object| (object.name.to_string(), object)).collect();
        self.strays = strays;
    }

    fn next_head(&self) -> Head {
        let (number, highest_id) = (self.head.number + 1, self.highest_id().unwrap_or(0));
        Head { number, highest_id, objects: self.names(), ..self.head.clone() }
    }

    fn names(&self) -> Vec<String> {
        self.files.values().map(Object::to_string).collect()
    }
}

#[derive(Clone)]
pub(super) struct Remote(pub Arc<dyn Bucket>);

impl Remote {
    pub fn path(&self, key: &str) -> PathBuf {
        format!("{}/{key}", self.0.url()).trim_end_matches('/').into()
    }

    /// The address of the job that was set aside last.
    pub fn last_aside(&self, view: &View) -> Option<String> {
        let generation = view.head.generation;
        (generation > 1).then(|| self.path(&folder(generation - 1)).display().to_string())
    }

    pub fn taken(&self) -> Error {
        Error::Taken { url: self.0.url().into() }
    }

    fn failed(&self, action: &'static str, key: &str, cause: io::Error) -> Error {
        Error::Io { action, path: self.path(key), cause: cause.into() }
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        // A missing bucket must never pass for an empty one.
        self.0.list(folder).map_err(|cause| self.failed("list", folder, io::Error::other(cause)))
    }

    /// Numbers and sizes, in rising order.
    fn heads(&self, folder: &str) -> Result<Vec<(u64, u64)>> {
        let parse = |(name, size): (String, u64)| {
            let number = name.strip_suffix(".head")?.parse().ok()?;
            (number <= MAX_ID && head_key(number) == name).then_some((number, size))
        };
        let mut heads: Vec<_> = self.list(folder)?.into_iter().filter_map(parse).collect();
        heads.sort_unstable();
        Ok(heads)
    }

    fn head_numbers(&self) -> Result<Vec<u64>> {
        Ok(self.heads("")?.into_iter().map(|(number, _)| number).collect())
    }

    /// In the order of their upload.
    fn objects(&self, generation: u64) -> Result<Vec<Object>> {
        let listed = self.list(&folder(generation))?;
        let mut objects: Vec<_> =
            listed.iter().filter_map(|(name, size)| Object::parse(name, *size)).collect();
        objects.sort_by_key(|object| object.head);
        Ok(objects)
    }

    /// The replica as it is now.
    pub fn load(&self) -> Result<View> {
        for _ in 0..MAX_LOADS {
            let heads = self.heads("")?;
            let read = heads.last().map(|&(number, size)| self.read_head(number, size));
            let heads: Vec<u64> = heads.into_iter().map(|(number, _)| number).collect();
            let mut view = match read.map(found).transpose() {
                Ok(Some(Some(head))) => {
                    let (listed, wanted) = (self.objects(head.generation)?, head.objects.clone());
                    let mut view = View { head, ..View::default() };
                    view.sort_out(listed, wanted);
                    view
                }
                Ok(Some(None)) => continue,
                Ok(None) | Err(Error::Damaged { .. }) => self.salvage(heads.last().copied())?,
                Err(error) => return Err(error),
            };
            // Whatever is amiss may be the work of a writer that has moved on.
            let whole = view.head.writer != 0 && view.files.len() == view.head.objects.len();
            if whole || self.head_numbers()?.last() == heads.last() {
                view.heads = heads;
                return Ok(view);
            }
        }
        Err(self.failed("read", "", io::Error::other("it changes faster than it can be read")))
    }

    fn read_head(&self, number: u64, size: u64) -> Result<Head> {
        let key = head_key(number);
        let bytes = match size {
            1..=MAX_HEAD => {
                self.0.get(&key, 0..size).map_err(|cause| self.failed("read", &key, cause))?
            }
            _ => Vec::new(),
        };
        let head = Head::decode(&bytes, &self.path(&key))?;
        if head.number != number {
            let reason = format!("it holds head {}", head.number);
            return Err(Error::Damaged { path: self.path(&key), reason });
        }
        Ok(head)
    }

    /// Without a legible head, every object counts. In an unused replica there are none.
    fn salvage(&self, number: Option<u64>) -> Result<View> {
        let (mut generation, mut objects) = (0, self.objects(0)?);
        if objects.is_empty() {
            (generation, objects) = self.current_generation()?;
        }
        let number = number.max(objects.last().map(|object| object.head)).unwrap_or(0);
        let mut view = View::default();
        view.files.extend(objects.into_iter().map(|object| (object.name.to_string(), object)));
        let objects = view.names();
        view.head = Head { number, generation, doubted: number, objects, ..Head::default() };
        Ok(view)
    }

    /// Tells it from the folders, with its objects. Earlier ones may have been deleted.
    fn current_generation(&self) -> Result<(u64, Vec<Object>)> {
        let parse = |(name, _): (String, u64)| {
            let number = name.strip_prefix("job-")?.strip_suffix('/')?.parse().ok()?;
            (number <= MAX_ID && folder(number) == name).then_some(number)
        };
        let mut generations: Vec<_> = self.list("")?.into_iter().filter_map(parse).collect();
        generations.sort_unstable();
        for generation in generations.into_iter().rev() {
            // A generation that was set aside has a head of its own.
            if !self.heads(&folder(generation))?.is_empty() {
                return Ok((generation + 1, Vec::new()));
            }
            let objects = self.objects(generation)?;
            if !objects.is_empty() {
                return Ok((generation, objects));
            }
        }
        Ok((1, Vec::new()))
    }

    /// Notices objects that have gone. Returns false if the view's head is no longer the highest.
    pub fn review(&self, view: &mut View) -> Result<bool> {
        if self.head_numbers()?.last() != view.heads.last() {
            return Ok(false);
        }
        view.sort_out(self.objects(view.head.generation)?, view.names());
        Ok(true)
    }

    /// Makes the view the next head. After an error the view is worthless.
    pub fn commit(&self, view: &mut View) -> Result<()> {
        // The head of these objects lies one folder up, and its writer would not see ours.
        if view.head.generation == 0 && view.heads.is_empty() {
            let url = self.0.url();
            let reason = format!(
                "{url} is the folder of a job that was not set aside: leave out the last part of \
                 the address, or choose another prefix"
            );
            return Err(Error::Invalid { reason });
        }
        view.head = view.next_head();
        if !self.create_head("", &view.head)? {
            return Err(self.taken());
        }
        // A successor may have used this number and removed it again.
        view.heads = self.head_numbers()?;
        if view.heads.last() != Some(&view.head.number) {
            return Err(self.taken());
        }
        Ok(())
    }

    /// Returns false if there is one already.
    fn create_head(&self, folder: &str, head: &Head) -> Result<bool> {
        let key = format!("{folder}{}", head_key(head.number));
        match self.0.create(&key, head.encode()) {
            Ok(()) => Ok(true),
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(cause) => Err(self.failed("write", &key, cause)),
        }
    }

    /// Some servers ignore the condition on a write. The view must have been committed.
    pub fn check_create_if_absent(&self, view: &View) -> Result<()> {
        if self.create_head("", &view.head)? {
            if self.head_numbers()?.last() != Some(&view.head.number) {
                return Err(self.taken());
            }
            let reason = format!(
                "the server of {} ignores If-None-Match, so it cannot keep two jobs apart: use one \
                 with conditional writes",
                self.0.url()
            );
            return Err(Error::Invalid { reason });
        }
        Ok(())
    }

    /// Removes what the view, which must just have been committed, has left behind.
    pub fn collect(&self, view: &mut View) -> Result<()> {
        let number = view.head.number;
        let strays = view.strays.iter().filter(|object| object.head <= number);
        let heads = view.heads.iter().filter(|head| **head < number).copied().map(head_key);
        let keys: Vec<_> = strays.map(|object| view.key(object)).chain(heads).collect();
        if !keys.is_empty() {
            self.0.remove(&keys).map_err(|cause| self.failed("remove objects from", "", cause))?;
        }
        view.strays.clear();
        Ok(())
    }

    /// Makes the view's folder a replica of its own, and empties the view, which is yet to be
    /// committed. Returns the address of that replica.
    pub fn set_aside(&self, view: &mut View) -> Result<String> {
        let generation = view.head.generation;
        if generation == 0 {
            let url = self.0.url();
            let reason = format!("{url} holds a job that was set aside: choose another prefix");
            return Err(Error::Invalid { reason });
        }
        self.create_head(&folder(generation), &Head { generation: 0, ..view.next_head() })?;
        (view.head.generation, view.head.highest_id) = (generation + 1, 0);
        view.sort_out(Vec::new(), Vec::new());
        Ok(self.path(&folder(generation)).display().to_string())
    }
}

fn head_key(number: u64) -> String {
    format!("{number:010}.head")
}

fn folder(generation: u64) -> String {
    if generation == 0 { String::new() } else { format!("job-{generation}/") }
}
