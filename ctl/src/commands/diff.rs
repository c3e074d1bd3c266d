//! `ctl diff`: what changed between two cuts.

use std::collections::BTreeMap;

use anyhow::Result;
use clap::Args;
use job::{Cut, Item, Value};
use serde::Serialize;

use crate::context::{At, Context};
use crate::exit;
use crate::select::{Filter, Owner};
use crate::show::array::{Difference, Numbers};
use crate::show::group::{self, Row};
use crate::show::value::{Described, Detail, LARGE, preview};
use crate::show::{self, Tone};

#[derive(Args)]
pub struct Options {
    /// A checkpoint's id, or latest, or live, or line
    #[arg(value_name = "A", default_value = "latest")]
    from: At,
    /// The same
    #[arg(value_name = "B", default_value = "live")]
    to: At,
    #[command(flatten)]
    filter: Filter,
    /// Show large values too
    #[arg(long)]
    full: bool,
    /// Exit with 5 if any value differs
    #[arg(long)]
    exit_code: bool,
}

#[derive(Serialize)]
struct DiffReport<'a> {
    from: Option<u64>,
    to: Option<u64>,
    unchanged: usize,
    changes: Vec<ChangeReport<'a>>,
}

#[derive(Serialize)]
struct ChangeReport<'a> {
    rank: Owner,
    key: &'a str,
    change: &'static str,
    before: Option<Described>,
    after: Option<Described>,
    difference: Option<Difference>,
}

/// One key, before and after.
type Pair<'a> = [Option<Item<'a>>; 2];

struct ChangedKey<'a> {
    owner: Owner,
    key: &'a str,
    pair: Pair<'a>,
    difference: Option<Difference>,
}

pub fn run(context: &Context, options: &Options) -> Result<()> {
    let job = context.job()?;
    let cuts = [options.from.cut(&job)?, options.to.cut(&job)?];
    let (changed_keys, unchanged) = compare(&cuts, &options.filter)?;
    let same = changed_keys.is_empty();
    let [from, to] = cuts.each_ref().map(Cut::checkpoint);
    let detail = Detail::choose(options.full, options.filter.names_keys());
    let text = if context.json {
        let changes =
            changed_keys.into_iter().map(|one| one.describe(detail)).collect::<Result<_>>()?;
        show::json(&DiffReport { from, to, unchanged, changes })?
    } else {
        let from = show::cut_name(from);
        let to = show::cut_name(to);
        format!(
            "From {from} to {to}: {}",
            as_table(&changed_keys, unchanged, &options.filter, detail)?
        )
    };
    // Printing may wait for a pager.
    drop(cuts);
    let printed = context.print_text(&text);
    if options.exit_code && !same { Err(exit::Code(exit::FAILED_CHECK).into()) } else { printed }
}

/// The keys that differ, and how many do not.
fn compare<'a>(cuts: &'a [Cut; 2], filter: &Filter) -> Result<(Vec<ChangedKey<'a>>, usize)> {
    let mut pairs = BTreeMap::<_, Pair>::new();
    for (side, cut) in cuts.iter().enumerate() {
        for (owner, item) in filter.select(cut)? {
            pairs.entry((owner, item.key())).or_default()[side] = Some(item);
        }
    }
    let total = pairs.len();
    let mut changed_keys = Vec::new();
    for ((owner, key), pair) in pairs {
        let difference = match pair {
            [Some(a), Some(b)] if (a.size(), a.value_type()?) == (b.size(), b.value_type()?) => {
                match a.read(|a| b.read(|b| (a != b).then(|| measure(a, b))))?? {
                    Some(difference) => difference,
                    None => continue,
                }
            }
            _ => None,
        };
        changed_keys.push(ChangedKey { owner, key, pair, difference });
    }
    let unchanged = total - changed_keys.len();
    Ok((changed_keys, unchanged))
}

/// For values of one type and size, unless they are better shown than measured.
fn measure(a: Value, b: Value) -> Option<Difference> {
    let value_type = a.value_type().ok()?;
    let a = a.bytes();
    let b = b.bytes();
    match Numbers::of(&value_type, a).zip(Numbers::of(&value_type, b)) {
        Some((a, b)) => Some(a.compare(&b)),
        None => (a.len() as u64 > LARGE).then(|| Difference::between(a, b, 1, "bytes")),
    }
}

impl<'a> ChangedKey<'a> {
    /// The word for it, its sign and its colour.
    fn kind(&self) -> (&'static str, &'static str, Tone) {
        match self.pair {
            [None, _] => ("added", "+", Tone::Good),
            [_, None] => ("removed", "-", Tone::Bad),
            _ => ("changed", "~", Tone::Notable),
        }
    }

    /// An array whose type has changed keeps a row of its own, which says how.
    fn group(&self) -> Option<((Owner, &'static str), String)> {
        let item = match self.pair {
            [Some(item), Some(_)] => self.difference.as_ref().map(|_| item),
            [before, after] => before.or(after),
        };
        Some(((self.owner, self.kind().0), group::pattern_of(item?)?))
    }

    fn describe(self, detail: Detail) -> Result<ChangeReport<'a>> {
        let [before, after] =
            self.pair.map(|item| item.map(|item| Described::item(item, detail)).transpose());
        let change = self.kind().0;
        let Self { owner: rank, key, difference, .. } = self;
        Ok(ChangeReport { rank, key, change, before: before?, after: after?, difference })
    }

    fn text(&self, detail: Detail) -> Result<String> {
        if let Some(difference) = self.difference.as_ref().filter(|_| detail != Detail::Full) {
            return Ok(difference.to_string());
        }
        let items: Vec<_> = self.pair.iter().flatten().collect();
        let types = items.iter().map(|item| item.value_type()).collect::<job::Result<Vec<_>>>()?;
        let mut sides =
            items.iter().map(|&&item| preview(item, detail)).collect::<Result<Vec<_>>>()?;
        let retyped = types.first() != types.last();
        let look_alike = matches!(&sides[..], [a, b] if a == b);
        for ((side, item), value_type) in sides.iter_mut().zip(items).zip(types) {
            if retyped {
                *side += &format!(" ({value_type})");
            } else if look_alike {
                *side += &format!(" ({} bytes)", item.size());
            }
        }
        Ok(sides.join(" → "))
    }
}

fn as_table(
    changed_keys: &[ChangedKey],
    unchanged: usize,
    filter: &Filter,
    detail: Detail,
) -> Result<String> {
    let count = |word| {
        let count = changed_keys.iter().filter(|one| one.kind().0 == word).count();
        (count > 0).then(|| format!("{count} {word}, "))
    };
    if changed_keys.is_empty() {
        return Ok(format!("no difference in {}", show::count(unchanged, "value")));
    }
    let counts: String = ["changed", "added", "removed"].into_iter().filter_map(count).collect();
    let folds = detail != Detail::Full && !filter.names_keys();
    let folded = group::fold(changed_keys.iter().collect(), folds, |one| one.group());
    let mut rows = Vec::new();
    let mut tones = vec![None];
    for row in &folded {
        let (first, key, text) = match row {
            Row::Single(one) => (one, one.key, one.text(detail)?),
            Row::Group { pattern, members } => (&members[0], &pattern[..], group_text(members)),
        };
        let (_, sign, tone) = first.kind();
        rows.push([sign.into(), first.owner.to_string(), key.into(), text]);
        tones.push(Some(tone));
    }
    let table = show::table(["", ">RANK", "KEY", "VALUE"], rows);
    let paint = |(line, tone): (&str, Option<Tone>)| match tone {
        Some(tone) => format!("\n{}{}", tone.paint(&line[..1]), &line[1..]),
        None => format!("\n{line}"),
    };
    let lines: String = table.lines().zip(tones).map(paint).collect();
    Ok(format!("{counts}{unchanged} the same\n{lines}{}", group::hint(&folded)))
}

fn group_text(members: &[&ChangedKey]) -> String {
    let text = format!("{} {}", show::count(members.len(), "array"), members[0].kind().0);
    match Difference::largest_of(members.iter().filter_map(|one| one.difference.as_ref())) {
        Some(largest) => format!("{text}, by at most {largest}"),
        None => text,
    }
}
