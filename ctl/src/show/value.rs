//! Values as JSON and as text.

use anyhow::Result;
use job::{Item, Type, Value};
use num_bigint::BigInt;
use serde::Serialize;
use serde_json::value::RawValue;

use super::array;

/// Larger values are left out unless they are asked for.
pub const LARGE: u64 = 4096;
const PREVIEW_CHARS: usize = 60;

/// A value in `--json` output.
#[derive(Serialize)]
pub struct Described {
    #[serde(rename = "type")]
    type_name: &'static str,
    size: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    dtype: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    shape: Option<Vec<u64>>,
    /// `hex` when `value` is a string of the bytes, because JSON has no better form for them.
    #[serde(skip_serializing_if = "Option::is_none")]
    encoding: Option<&'static str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<Box<RawValue>>,
}

impl Described {
    pub fn item(item: Item, full: bool) -> Result<Self> {
        let value = (full || item.size() <= LARGE).then(|| item.value()).transpose()?;
        Self::new(item.value_type()?, item.size(), value)
    }

    pub fn value(value: Value) -> Result<Self> {
        Self::new(value.value_type()?, value.bytes().len() as u64, Some(value))
    }

    fn new(value_type: Type, size: u64, value: Option<Value>) -> Result<Self> {
        let json = value.map(|value| {
            to_json(&value_type, value).ok_or_else(|| format!("\"{}\"", hex::encode(value.bytes())))
        });
        let encoding = matches!(json, Some(Err(_))).then_some("hex");
        let value = json.map(|(Ok(json) | Err(json))| RawValue::from_string(json)).transpose()?;
        let type_name = value_type.name();
        let (dtype, shape) = match value_type {
            Type::Array { dtype, shape } => (Some(dtype), Some(shape)),
            _ => (None, None),
        };
        Ok(Self { type_name, size, dtype, shape, encoding, value })
    }
}

/// `None` for bytes, and for a value that is not what its type says, as a patch can make it.
fn to_json(value_type: &Type, value: Value) -> Option<String> {
    match value_type {
        Type::Text => serde_json::to_string(value.to::<&str>().ok()?).ok(),
        Type::Integer => number(value_type, value),
        Type::Float => value.to::<f64>().ok().map(float_json),
        Type::Json => {
            serde_json::from_slice::<&RawValue>(value.bytes()).ok().map(|json| json.get().into())
        }
        Type::Array { dtype, shape } => array::to_json(dtype, shape, value.bytes()),
        _ => None,
    }
}

/// JSON has no number for NaN and the infinities, so they are strings.
pub(super) fn float_json<F: Into<f64> + Copy + std::fmt::Debug>(number: F) -> String {
    if number.into().is_finite() { format!("{number:?}") } else { format!("\"{number:?}\"") }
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

/// The value for a table's cell: its start, unless `full`.
pub fn preview(item: Item, full: bool) -> Result<String> {
    if item.size() > LARGE && !full {
        return Ok("…".into());
    }
    let text = text(&item.value_type()?, item.value()?);
    Ok(match text.char_indices().nth(PREVIEW_CHARS).filter(|_| !full) {
        Some((end, _)) => format!("{}…", &text[..end]),
        None => text,
    })
}
