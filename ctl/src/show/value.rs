//! Values as JSON and as text.

use anyhow::Result;
use job::{Item, Type, Value};
use num_bigint::BigInt;
use serde::Serialize;
use serde_json::value::RawValue;

use super::array::{Numbers, Statistics, float_json};
use super::layout::Layout;
use crate::nested;

/// Larger values are left out unless they are asked for.
pub const LARGE: u64 = 4096;
const PREVIEW_CHARS: usize = 60;

/// How much of a large value is wanted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Detail {
    /// A summary or the start, if the value is no larger than this: it must be read for that.
    UpTo(u64),
    Full,
}

impl Detail {
    /// A key that the user has named is worth any wait.
    pub fn choose(full: bool, named: bool) -> Self {
        if full { Self::Full } else { Self::UpTo(if named { u64::MAX } else { 256 << 20 }) }
    }

    fn shows(self, item: Item) -> bool {
        self == Self::Full || item.size() <= LARGE
    }

    pub fn reads(self, item: Item) -> bool {
        !matches!(self, Self::UpTo(most) if item.size() > most)
    }
}

/// A value in `--json` output.
#[derive(Serialize)]
pub struct Described {
    #[serde(rename = "type")]
    type_name: &'static str,
    size: u64,
    #[serde(flatten)]
    layout: Option<Layout>,
    #[serde(skip_serializing_if = "Option::is_none")]
    summary: Option<Statistics>,
    /// `hex` when `value` is a string of the bytes, because JSON has no better form for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
}

impl Described {
    pub fn item(item: Item, detail: Detail) -> Result<Self> {
        let value_type = item.value_type()?;
        let shown = detail.shows(item);
        if shown || (detail.reads(item) && value_type.as_array().is_some()) {
            item.read(|value| Self::new(value_type, item.size(), Some(value), shown))?
        } else {
            Self::new(value_type, item.size(), None, false)
        }
    }

    pub fn value(value: Value) -> Result<Self> {
        Self::new(value.value_type()?, value.bytes().len() as u64, Some(value), true)
    }

    fn new(value_type: Type, size: u64, value: Option<Value>, shown: bool) -> Result<Self> {
        let summary =
            value.and_then(|value| Some(Numbers::of(&value_type, value.bytes())?.statistics()));
        let (encoding, json) = match value.filter(|_| shown) {
            Some(value) => match to_json(&value_type, value) {
                Some(json) => (None, Some(json)),
                None => (Some("hex"), Some(format!("\"{}\"", hex::encode(value.bytes())))),
            },
            None => (None, None),
        };
        let value = json.map(RawValue::from_string).transpose()?;
        let type_name = value_type.name();
        let layout = value_type.as_array().map(Layout::from);
        Ok(Self { type_name, size, layout, summary, encoding, value })
    }
}

/// `None` for bytes, and for a value that is not what its type says, as a patch can make it.
pub fn to_json(value_type: &Type, value: Value) -> Option<String> {
    match value_type {
        Type::Text => serde_json::to_string(value.to::<&str>().ok()?).ok(),
        Type::Integer => number(value_type, value),
        Type::Float => value.to::<f64>().ok().map(float_json),
        Type::Json => {
            serde_json::from_slice::<&RawValue>(value.bytes()).ok().map(|json| json.get().into())
        }
        _ => Numbers::of(value_type, value.bytes()).map(|numbers| numbers.to_json()),
    }
}

/// An integer or a float in decimal.
pub fn number(value_type: &Type, value: Value) -> Option<String> {
    match value_type {
        Type::Integer => Some(BigInt::from_signed_bytes_le(value.bytes()).to_string()),
        Type::Float => value.to::<f64>().ok().map(|number| format!("{number:?}")),
        _ => None,
    }
}

/// The whole value for a person to read. It may hold control characters.
pub fn text(value_type: &Type, value: Value) -> String {
    let readable = value
        .to()
        .ok()
        .or_else(|| number(value_type, value))
        .or_else(|| to_json(value_type, value));
    readable.unwrap_or_else(|| hex::encode(value.bytes()))
}

/// The value for a table's cell: whole if it is short, and otherwise its summary or its start.
pub fn preview(item: Item, detail: Detail) -> Result<String> {
    let value_type = item.value_type()?;
    if !detail.reads(item) {
        return Ok("…".into());
    }
    if detail != Detail::Full
        && let Some(outline) = nested::outline(item)?
    {
        return Ok(shortened(outline));
    }
    Ok(item.read(|value| {
        let whole = detail.shows(item).then(|| text(&value_type, value));
        let fits = |text: &String| detail == Detail::Full || text.chars().count() <= PREVIEW_CHARS;
        match (whole, Numbers::of(&value_type, value.bytes())) {
            (Some(whole), _) if fits(&whole) => whole,
            (_, Some(numbers)) => numbers.statistics().to_string(),
            (whole, None) => {
                let start = whole.unwrap_or_else(|| start_of(&value_type, value.bytes()));
                start.chars().take(PREVIEW_CHARS).chain(['…']).collect()
            }
        }
    })?)
}

fn shortened(text: String) -> String {
    match text.chars().count() <= PREVIEW_CHARS {
        true => text,
        false => text.chars().take(PREVIEW_CHARS).chain(['…']).collect(),
    }
}

fn start_of(value_type: &Type, bytes: &[u8]) -> String {
    let start = &bytes[..bytes.len().min(4 * PREVIEW_CHARS)];
    match value_type {
        Type::Text | Type::Json => String::from_utf8_lossy(start).into(),
        _ => hex::encode(start),
    }
}

/// The type, the size and the preview.
pub fn cells(item: Item, detail: Detail) -> Result<[String; 3]> {
    Ok([item.value_type()?.to_string(), super::size(item.size()), preview(item, detail)?])
}
