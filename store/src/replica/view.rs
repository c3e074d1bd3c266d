//! Which of a replica's objects count.

use std::collections::{BTreeMap, BTreeSet};

use super::object::{Object, job_folder};
use crate::format::head::Head;

/// A head, and the changes that a writer has made since.
#[derive(Clone, Default)]
pub(super) struct HeadView {
    /// Its list of objects is as it was committed.
    pub head: Head,
    /// By the name of the file.
    pub files: BTreeMap<String, Object>,
    /// Objects that are there, and do not count.
    pub unlisted: Vec<Object>,
    /// Objects that count, and are not there. A copy of the bucket may yet bring them, so the next
    /// head lists them too.
    pub missing: Vec<Object>,
    /// The numbers of the heads that are there, in rising order.
    pub heads: Vec<u64>,
}

impl HeadView {
    pub fn key(&self, object: &Object) -> String {
        format!("{}{object}", job_folder(self.head.generation))
    }

    /// Of the newest checkpoint, even if its manifest has been lost.
    pub fn highest_id(&self) -> Option<u64> {
        let ids = self.files.values().filter_map(Object::manifest_id);
        ids.chain([self.head.highest_id]).max().filter(|id| *id > 0)
    }

    /// Whether the replica has held a checkpoint, and no manifest is left.
    pub fn has_lost_all_manifests(&self) -> bool {
        let has_manifest = self.files.values().any(|object| object.manifest_id().is_some());
        self.head.highest_id > 0 && !has_manifest
    }

    /// Lets an object count, in place of any other of the same file.
    pub fn insert(&mut self, object: Object) {
        self.missing.retain(|missing| missing.name != object.name);
        let replaced = self.files.insert(object.name.to_string(), object);
        self.unlisted.extend(replaced);
    }

    /// Lets those of the `listed` objects count that are among `wanted`.
    pub fn classify(&mut self, listed: Vec<Object>, wanted: Vec<String>) {
        let mut wanted = BTreeSet::from_iter(wanted);
        self.files.clear();
        self.unlisted.clear();
        for object in listed {
            if wanted.remove(&object.to_string()) {
                self.insert(object);
            } else {
                self.unlisted.push(object);
            }
        }
        self.missing = wanted.iter().filter_map(|name| Object::parse(name, 0)).collect();
    }

    /// Lets every manifest count. This departs from rule 2, at no risk: nothing builds on a manifest.
    pub fn count_unlisted_manifests(&mut self) {
        let is_manifest = |object: &mut Object| object.manifest_id().is_some();
        let manifests: Vec<_> = self.unlisted.extract_if(.., is_manifest).collect();
        for manifest in manifests {
            self.insert(manifest);
        }
    }

    pub fn next_head(&self) -> Head {
        Head {
            number: self.head.number + 1,
            highest_id: self.highest_id().unwrap_or(0),
            objects: self.names(),
            ..self.head.clone()
        }
    }

    pub fn names(&self) -> Vec<String> {
        self.files.values().chain(&self.missing).map(Object::to_string).collect()
    }
}
