//! Which object of a cut is exported, and where each of its tensors is.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use job::{ArrayType, Arrays, Cut, ErrorKind, Item, Part};

use crate::exit;
use crate::nested::{self, Contents, Link};
use crate::select::{Filter, Owner};

/// What `protect` commits for itself.
const INTERNAL: &str = "checkpointd.";

pub struct Object<'a> {
    pub key: &'a str,
    pub tensors: Vec<Tensor<'a>>,
    /// The names of what it holds that is no tensor.
    pub left_out: Vec<String>,
}

pub struct Tensor<'a> {
    /// As in the `state_dict`. Deeper levels are joined with dots.
    pub name: String,
    pub whole: ArrayType,
    pub item: Item<'a>,
    /// Whether `item` is only one piece, so that the others are needed too.
    pub is_pieced: bool,
}

/// An object as one owner has committed it.
struct Version<'a> {
    owner: Owner,
    contents: Contents,
    items: BTreeMap<&'a str, Item<'a>>,
}

/// The keys of the nested values that hold arrays.
type Candidates<'a> = BTreeMap<&'a str, Vec<(Owner, Contents)>>;

pub fn choose<'a>(cut: &'a Cut, arrays: &Arrays, filter: &Filter) -> Result<Object<'a>> {
    let mut candidates = candidates(cut, filter)?;
    let key = choose_key(&candidates, filter)?;
    let states = BTreeMap::from_iter(filter.owners.states(cut)?);
    let mut versions = candidates.remove(key).into_iter().flatten().map(|(owner, contents)| {
        let items = states[&owner].items()?.map(|item| (item.key(), item)).collect();
        anyhow::Ok(Version { owner, contents, items })
    });
    let first = versions.next().expect("a candidate has an owner")?;
    let object = first.resolve(key, arrays)?;
    for other in versions {
        check_agrees(&object, &first, &other?)?;
    }
    Ok(object)
}

fn candidates<'a>(cut: &'a Cut, filter: &Filter) -> Result<Candidates<'a>> {
    let mut candidates = Candidates::new();
    for (owner, state) in filter.owners.states(cut)? {
        for item in state.items()?.filter(|item| !item.key().starts_with(INTERNAL)) {
            if let Some(contents) = nested::contents(item)?.filter(|it| !it.links.is_empty()) {
                candidates.entry(item.key()).or_default().push((owner, contents));
            }
        }
    }
    Ok(candidates)
}

/// Without `--key` it is the only module, which an optimizer beside it is not taken for.
fn choose_key<'a>(candidates: &Candidates<'a>, filter: &Filter) -> Result<&'a str> {
    let all: Vec<_> = candidates.keys().copied().collect();
    let is_module = |key: &&str| candidates[key][0].1.links.iter().all(|link| link.path.len() == 1);
    let mut matching: Vec<_> = all.iter().copied().filter(|key| filter.matches(key)).collect();
    if !filter.names_keys() && matching.iter().any(is_module) {
        matching.retain(is_module);
    }
    let (kind, message) = match matching[..] {
        [key] => return Ok(key),
        [] if all.is_empty() => (
            ErrorKind::NotFound,
            "there is no object with tensors, such as a model that Python has committed: `ctl \
             snapshot` lists the keys, and the default format exports any of them"
                .into(),
        ),
        [] => (
            ErrorKind::NotFound,
            format!("--key names no object with tensors: choose one of {}", all.join(", ")),
        ),
        _ => (
            ErrorKind::Invalid,
            format!("a file holds one object: choose one of {} with --key", matching.join(", ")),
        ),
    };
    Err(exit::error(kind, message))
}

impl<'a> Version<'a> {
    fn resolve(&self, key: &'a str, arrays: &Arrays) -> Result<Object<'a>> {
        let left_out = self.contents.others.clone();
        let mut object = Object { key, tensors: Vec::new(), left_out };
        let mut names = BTreeSet::new();
        for link in &self.contents.links {
            let name = if link.path.is_empty() { key.into() } else { link.path.join(".") };
            let item = self.linked(link)?;
            let Some(array) = item.value_type()?.as_array() else {
                object.left_out.push(name);
                continue;
            };
            if !names.insert(name.clone()) {
                let message = format!("two tensors of {key:?} would have the name {name:?}");
                return Err(exit::error(ErrorKind::Invalid, message));
            }
            let is_pieced = array.part != Part::Whole;
            let whole = match is_pieced {
                true => arrays.covered_type(&link.key)?.expect("the key has a piece"),
                false => array,
            };
            object.tensors.push(Tensor { name, whole, item, is_pieced });
        }
        Ok(object)
    }

    fn linked(&self, link: &Link) -> Result<Item<'a>> {
        self.items.get(link.key.as_str()).copied().ok_or_else(|| {
            let message = format!("the object is not whole: its key {:?} was deleted", link.key);
            exit::error(ErrorKind::NotFound, message)
        })
    }
}

/// Ranks may hold different models under one key. Beside pieces, what a rank has to itself is a
/// module's buffers, and the first rank's count, as in DDP.
fn check_agrees(object: &Object, first: &Version, other: &Version) -> Result<()> {
    let mut agrees = first.contents.links == other.contents.links;
    if !object.tensors.iter().any(|tensor| tensor.is_pieced) {
        for link in &first.contents.links {
            agrees = agrees && is_same(first.linked(link)?, other.linked(link)?)?;
        }
    }
    if agrees {
        return Ok(());
    }
    let message = format!(
        "{:?} differs between the ranks {} and {}: choose one with --rank",
        object.key, first.owner, other.owner
    );
    Err(exit::error(ErrorKind::Invalid, message))
}

fn is_same(a: Item, b: Item) -> Result<bool> {
    Ok(a.read(|a| b.read(|b| a == b))??)
}
