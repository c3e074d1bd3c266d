//! Many arrays on one row, so that a model's tensors do not bury the rest of a table.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::Result;
use job::Item;

use super::array::{Numbers, Statistics};
use super::value::Detail;

/// A table of up to this many rows lists every key.
const MOST_PLAIN_ROWS: usize = 100;
const FEWEST_IN_A_GROUP: usize = 4;

/// The entries of a table that share one of its rows.
pub enum Row<T> {
    Single(T),
    /// The pattern is for `--key`.
    Group {
        pattern: String,
        members: Vec<T>,
    },
}

/// The pattern that an array shares with the others of its object: `model/*` for
/// `model/fc.weight`, and `fc.*` for `fc.weight`.
pub fn pattern_of(item: Item) -> Option<String> {
    item.value_type().ok()?.as_array()?;
    let key = item.key();
    let end = key.find('/').or(key.find('.'))?;
    Some(format!("{}*", &key[..=end]))
}

/// Keeps the order, with each group in its first member's place. `group_of` gives what an entry's
/// row says apart from the key, and its pattern.
pub fn fold<T, K: Ord>(
    entries: Vec<T>,
    is_wanted: bool,
    group_of: impl Fn(&T) -> Option<(K, String)>,
) -> Vec<Row<T>> {
    if !is_wanted || entries.len() <= MOST_PLAIN_ROWS {
        return entries.into_iter().map(Row::Single).collect();
    }
    let groups: Vec<_> = entries.iter().map(group_of).collect();
    let mut sizes = BTreeMap::<_, usize>::new();
    for group in groups.iter().flatten() {
        *sizes.entry(group).or_default() += 1;
    }

    let mut rows = Vec::new();
    let mut places = BTreeMap::new();
    for (entry, group) in entries.into_iter().zip(&groups) {
        let Some(group) = group.as_ref().filter(|it| sizes[it] >= FEWEST_IN_A_GROUP) else {
            rows.push(Row::Single(entry));
            continue;
        };
        let place = *places.entry(group).or_insert(rows.len());
        match rows.get_mut(place) {
            Some(Row::Group { members, .. }) => members.push(entry),
            _ => rows.push(Row::Group { pattern: group.1.clone(), members: vec![entry] }),
        }
    }
    rows
}

/// What follows the table.
pub fn hint<T>(rows: &[Row<T>]) -> &'static str {
    match rows.iter().any(|row| matches!(row, Row::Group { .. })) {
        true => {
            "\n\nA key that ends in * stands for several arrays. Give it to --key to list them."
        }
        false => "",
    }
}

/// The type, the size and the summary of several arrays together.
pub fn cells<'a>(
    arrays: impl IntoIterator<Item = Item<'a>>,
    detail: Detail,
) -> Result<[String; 3]> {
    let mut count = 0;
    let mut size = 0;
    let mut dtypes = BTreeSet::new();
    let mut total = Statistics::default();
    let mut unread = 0;
    for item in arrays {
        let value_type = item.value_type()?;
        count += 1;
        size += item.size();
        dtypes.extend(value_type.as_array().map(|array| array.dtype));
        let summarise =
            |value: job::Value| Some(Numbers::of(&value_type, value.bytes())?.statistics());
        let statistics = if detail.reads(item) { item.read(summarise)? } else { None };
        match statistics {
            Some(statistics) => total.include(&statistics),
            None => unread += 1,
        }
    }
    let summary = match unread {
        0 => total.to_string(),
        _ if unread == count => "…".into(),
        _ => format!("{total} (of {})", count - unread),
    };
    let dtypes = Vec::from_iter(dtypes).join(", ");
    Ok([format!("{} {dtypes}", super::count(count, "array")), super::size(size), summary])
}
