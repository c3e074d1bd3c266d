//! Reading and committing a replica's heads.

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::sync::Arc;

use super::bucket::Bucket;
use super::object::{Object, head_key, job_folder};
use super::view::HeadView;
use crate::error::{Error, Result};
use crate::folder::MAX_ID;
use crate::format::head::Head;

/// Enough for four million objects.
const MAX_HEAD: u64 = 256 << 20;

/// How often a reader starts again because a writer has overtaken it.
const MAX_LOADS: u32 = 20;

/// The chain of heads under one prefix.
#[derive(Clone)]
pub(super) struct Heads {
    pub bucket: Arc<dyn Bucket>,
}

impl Heads {
    pub fn path(&self, key: &str) -> PathBuf {
        format!("{}/{key}", self.bucket.url()).trim_end_matches('/').into()
    }

    /// The address of the job that was set aside last.
    pub fn last_set_aside(&self, view: &HeadView) -> Option<String> {
        let generation = view.head.generation;
        (generation > 1).then(|| self.path(&job_folder(generation - 1)).display().to_string())
    }

    pub fn taken(&self) -> Error {
        Error::Taken { url: self.bucket.url().into() }
    }

    fn failed(&self, action: &'static str, key: &str, cause: io::Error) -> Error {
        Error::Io { action, path: self.path(key), cause: cause.into() }
    }

    fn list(&self, folder: &str) -> Result<Vec<(String, u64)>> {
        // A missing bucket must never pass for an empty one.
        self.bucket
            .list(folder)
            .map_err(|cause| self.failed("list", folder, io::Error::other(cause)))
    }

    /// Numbers and sizes, in rising order.
    fn list_heads(&self, folder: &str) -> Result<Vec<(u64, u64)>> {
        let parse = |(name, size): (String, u64)| {
            let number = name.strip_suffix(".head")?.parse().ok()?;
            (number <= MAX_ID && head_key(number) == name).then_some((number, size))
        };
        let mut heads: Vec<_> = self.list(folder)?.into_iter().filter_map(parse).collect();
        heads.sort_unstable();
        Ok(heads)
    }

    fn head_numbers(&self) -> Result<Vec<u64>> {
        Ok(self.list_heads("")?.into_iter().map(|(number, _)| number).collect())
    }

    /// In the order of their upload.
    fn list_objects(&self, generation: u64) -> Result<Vec<Object>> {
        let listed = self.list(&job_folder(generation))?;
        let mut objects: Vec<_> =
            listed.iter().filter_map(|(name, size)| Object::parse(name, *size)).collect();
        objects.sort_by_key(|object| object.head);
        Ok(objects)
    }

    /// The replica as it is now.
    pub fn load(&self) -> Result<HeadView> {
        for _ in 0..MAX_LOADS {
            let heads = self.list_heads("")?;
            let mut view = match heads.last() {
                None => self.salvage(None)?,
                Some(&(number, size)) => match self.read_head(number, size) {
                    Ok(head) => self.view_from(head)?,
                    Err(Error::Damaged { .. }) => self.salvage(Some(number))?,
                    // A writer has moved on, and removed it.
                    Err(error) if error.is_not_found() => continue,
                    Err(error) => return Err(error),
                },
            };
            view.heads = heads.into_iter().map(|(number, _)| number).collect();
            // Whatever else is amiss may be the work of such a writer too.
            let is_whole = view.head.writer != 0 && view.missing.is_empty();
            if is_whole || self.head_numbers()?.last() == view.heads.last() {
                if view.has_lost_all_manifests() {
                    view.count_unlisted_manifests();
                }
                return Ok(view);
            }
        }
        Err(self.failed("read", "", io::Error::other("it changes faster than it can be read")))
    }

    fn view_from(&self, head: Head) -> Result<HeadView> {
        let listed = self.list_objects(head.generation)?;
        // Whoever uploaded this had read a later head, which is lost or has not been copied.
        if listed.last().is_some_and(|object| object.head > head.number + 1) {
            return self.salvage(Some(head.number));
        }
        let wanted = head.objects.clone();
        let mut view = HeadView { head, ..HeadView::default() };
        view.classify(listed, wanted);
        Ok(view)
    }

    fn read_head(&self, number: u64, size: u64) -> Result<Head> {
        let key = head_key(number);
        let bytes = match size {
            1..=MAX_HEAD => {
                self.bucket.get(&key, 0..size).map_err(|cause| self.failed("read", &key, cause))?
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

    /// Without the newest head, every object counts. In an unused replica there are none.
    fn salvage(&self, highest_head: Option<u64>) -> Result<HeadView> {
        let beside_heads = self.list_objects(0)?;
        let (generation, objects) = match beside_heads.is_empty() {
            true => self.current_generation()?,
            false => (0, beside_heads),
        };
        let number = highest_head.max(objects.last().map(|object| object.head)).unwrap_or(0);
        // Only a head can show that there never was a checkpoint, so any remains stand for one.
        let newest_manifest = objects.iter().filter_map(Object::manifest_id).max();
        let newest_pack = objects.iter().filter_map(Object::pack_checkpoint).max();
        let highest_id = newest_manifest.or(newest_pack).or(highest_head.and(Some(1))).unwrap_or(0);

        let head =
            Head { number, generation, highest_id, verify_through: number, ..Head::default() };
        let mut view = HeadView { head, ..HeadView::default() };
        view.files.extend(objects.into_iter().map(|object| (object.name.to_string(), object)));
        Ok(view)
    }

    /// Tells it from the folders, with its objects. Earlier ones may have been deleted.
    fn current_generation(&self) -> Result<(u64, Vec<Object>)> {
        let parse = |(name, _): (String, u64)| {
            let number = name.strip_prefix("job-")?.strip_suffix('/')?.parse().ok()?;
            (number <= MAX_ID && job_folder(number) == name).then_some(number)
        };
        let mut generations: Vec<_> = self.list("")?.into_iter().filter_map(parse).collect();
        generations.sort_unstable();
        for generation in generations.into_iter().rev() {
            // A generation that was set aside has a head of its own.
            if !self.list_heads(&job_folder(generation))?.is_empty() {
                return Ok((generation + 1, Vec::new()));
            }
            let objects = self.list_objects(generation)?;
            if !objects.is_empty() {
                return Ok((generation, objects));
            }
        }
        Ok((1, Vec::new()))
    }

    /// Notices objects that have gone. Returns false if the view's head is no longer the highest.
    pub fn refresh(&self, view: &mut HeadView) -> Result<bool> {
        if self.head_numbers()?.last() != view.heads.last() {
            return Ok(false);
        }
        view.classify(self.list_objects(view.head.generation)?, view.names());
        Ok(true)
    }

    /// Makes the view the next head. After an error the view is worthless.
    pub fn commit(&self, view: &mut HeadView) -> Result<()> {
        // The head of these objects lies one folder up, and its writer would not see ours.
        if view.head.generation == 0 && view.heads.is_empty() {
            let url = self.bucket.url();
            let reason = format!(
                "{url} is the folder of a job that was not set aside: leave out the last part of \
                 the address, or choose another prefix"
            );
            return Err(Error::Invalid { reason });
        }
        view.head = view.next_head();
        let is_new = self.create_head("", &view.head)?;
        // A successor may have used this number and removed it again.
        let heads = self.list_heads("")?;
        let Some(&(_, size)) = heads.last().filter(|(number, _)| *number == view.head.number)
        else {
            return Err(self.taken());
        };
        if !is_new && !self.is_stored(&view.head, size)? {
            return Err(self.taken());
        }
        view.heads = heads.into_iter().map(|(number, _)| number).collect();
        Ok(())
    }

    /// A request that is repeated, because its answer was lost, finds the head that it has made. No
    /// other writer makes the same one.
    fn is_stored(&self, head: &Head, size: u64) -> Result<bool> {
        match self.read_head(head.number, size) {
            Ok(stored) => Ok(stored == *head),
            Err(error) if error.is_damage() || error.is_not_found() => Ok(false),
            Err(error) => Err(error),
        }
    }

    /// Returns false if there is one already.
    fn create_head(&self, folder: &str, head: &Head) -> Result<bool> {
        let key = format!("{folder}{}", head_key(head.number));
        match self.bucket.create(&key, head.encode()) {
            Ok(()) => Ok(true),
            Err(cause) if cause.kind() == ErrorKind::AlreadyExists => Ok(false),
            Err(cause) => Err(self.failed("write", &key, cause)),
        }
    }

    /// Some servers ignore the condition on a write. The view must have been committed.
    pub fn check_create_if_absent(&self, view: &HeadView) -> Result<()> {
        if self.create_head("", &view.head)? {
            if self.head_numbers()?.last() != Some(&view.head.number) {
                return Err(self.taken());
            }
            let reason = format!(
                "the server of {} ignores If-None-Match, so it cannot keep two jobs apart: use one \
                 with conditional writes",
                self.bucket.url()
            );
            return Err(Error::Invalid { reason });
        }
        Ok(())
    }

    /// Removes what the view, which must just have been committed, has left behind.
    pub fn remove_garbage(&self, view: &mut HeadView) -> Result<()> {
        let number = view.head.number;
        let unlisted = view.unlisted.iter().filter(|object| object.head <= number);
        let heads = view.heads.iter().filter(|head| **head < number).copied().map(head_key);
        let keys: Vec<_> = unlisted.map(|object| view.key(object)).chain(heads).collect();
        if !keys.is_empty() {
            self.bucket
                .remove(&keys)
                .map_err(|cause| self.failed("remove objects from", "", cause))?;
        }
        view.unlisted.clear();
        Ok(())
    }

    /// Makes the view's folder a replica of its own, and empties the view, which is yet to be
    /// committed. Returns the address of that replica.
    pub fn set_aside(&self, view: &mut HeadView) -> Result<String> {
        let generation = view.head.generation;
        if generation == 0 {
            let url = self.bucket.url();
            let reason = format!("{url} holds a job that was set aside: choose another prefix");
            return Err(Error::Invalid { reason });
        }
        self.create_head(&job_folder(generation), &Head { generation: 0, ..view.next_head() })?;
        view.head.generation = generation + 1;
        view.head.highest_id = 0;
        view.classify(Vec::new(), Vec::new());
        Ok(self.path(&job_folder(generation)).display().to_string())
    }
}
