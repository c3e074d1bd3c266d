//! Which pieces a cut has of each global array.

use std::collections::BTreeMap;
use std::sync::Arc;

use job_core::previous::{Carried, PIECE};
use job_core::source::{Entry, Source};
use snapshot::keyed::Tag;

use crate::{ArrayType, Error, ErrorKind, Result, Type};

/// The generation of the job's own values, which are newer than any that it carries.
const CURRENT: u64 = u64::MAX;

pub(super) struct Pieces {
    pub(super) source: Arc<dyn Source>,
    pub(super) step: Option<u64>,
    /// Each key's values by generation, and then by the rank that committed them.
    values: BTreeMap<String, BTreeMap<u64, BTreeMap<usize, Entry>>>,
}

/// The pieces of one key that one generation has committed. There is at least one, and they agree.
pub(super) type Layer<'a> = Vec<Piece<'a>>;

pub(super) struct Piece<'a> {
    pub(super) array: ArrayType,
    pub(super) entry: &'a Entry,
}

impl Pieces {
    pub(super) fn of(source: Arc<dyn Source>) -> Result<Self> {
        let mut values = BTreeMap::<String, BTreeMap<_, BTreeMap<_, _>>>::new();
        for rank in 0..source.workers() {
            for entry in source.entries(rank)? {
                let own = Carried { generation: CURRENT, rank, name: &entry.name };
                let Carried { generation, rank, name } = Carried::parse(&entry.name).unwrap_or(own);
                // The names of shared and reserved keys are not text.
                let Ok(key) = str::from_utf8(name) else { continue };
                let generations = values.entry(key.into()).or_default();
                generations.entry(generation).or_default().insert(rank, entry);
            }
        }
        let mut pieces = Self { step: source.common_step()?, source, values };
        pieces.forget_replaced();
        Ok(pieces)
    }

    /// Old pieces that have yet to be freed must not fill a gap between the new ones.
    fn forget_replaced(&mut self) {
        let workers = self.source.workers();
        for generations in self.values.values_mut() {
            if generations.get(&CURRENT).is_some_and(|ranks| ranks.len() == workers) {
                generations.retain(|&generation, _| generation == CURRENT);
            }
        }
    }

    pub(super) fn keys(&self) -> Vec<String> {
        let with_pieces = self.values.iter().filter(|(_, all)| all.values().any(has_piece));
        with_pieces.map(|(key, _)| key.clone()).collect()
    }

    /// Whether any has been committed since the last resize.
    pub(super) fn has_new_pieces(&self, key: &str) -> bool {
        self.values
            .get(key)
            .and_then(|generations| generations.get(&CURRENT))
            .is_some_and(has_piece)
    }

    /// The newest first. `is_old_only` leaves out what has been committed since the last resize.
    pub(super) fn layers(&self, key: &str, is_old_only: bool) -> Result<Vec<Layer<'_>>> {
        let Some(generations) = self.values.get(key) else { return Ok(Vec::new()) };
        let mut layers = Vec::new();
        for (&generation, ranks) in generations.iter().rev() {
            if has_piece(ranks) && !(is_old_only && generation == CURRENT) {
                layers.push(layer_of(ranks)?);
            }
        }
        Ok(layers)
    }
}

fn has_piece(ranks: &BTreeMap<usize, Entry>) -> bool {
    ranks.values().any(|entry| entry.kind == PIECE)
}

fn layer_of(ranks: &BTreeMap<usize, Entry>) -> Result<Layer<'_>> {
    let mut layer = Layer::new();
    for (rank, entry) in ranks {
        let array = match Type::of(Tag { kind: entry.kind, detail: &entry.detail })? {
            Type::NdArray(array) if entry.kind == PIECE => array,
            other => {
                return Err(disagreement(format!(
                    "rank {rank} has {other}, and others have pieces"
                )));
            }
        };
        if array.size()? != entry.len {
            return Err(Error::new(ErrorKind::Damaged, "the size of a piece is damaged"));
        }
        if let Some(Piece { array: first, .. }) = layer.first()
            && (first.dtype != array.dtype || first.shape != array.shape)
        {
            return Err(disagreement(format!("rank {rank} has {array}, and another has {first}")));
        }
        layer.push(Piece { array, entry });
    }
    Ok(layer)
}

fn disagreement(how: String) -> Error {
    let message =
        format!("{how}: all ranks must commit pieces of one element type and global shape");
    Error::new(ErrorKind::Type, message)
}
