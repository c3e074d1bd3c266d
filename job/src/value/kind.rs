//! The kinds of value.

use crate::{Error, ErrorKind};

// These numbers are stored in segments and checkpoints.
pub(super) const BYTES: u8 = 0;
pub(super) const TEXT: u8 = 1;
pub(super) const INTEGER: u8 = 2;
pub(super) const FLOAT: u8 = 3;
pub(super) const JSON: u8 = 4;
pub(super) const ARRAY: u8 = 5;
/// A whole array that [`ARRAY`] cannot describe.
pub(super) const ND_ARRAY: u8 = 6;
pub(super) const PIECE: u8 = job_core::previous::PIECE;

pub(crate) fn is_array(kind: u8) -> bool {
    matches!(kind, ARRAY | ND_ARRAY | PIECE)
}

pub(super) fn kind_name(kind: u8) -> &'static str {
    ["bytes", "text", "integer", "float", "json", "array", "array", "piece"]
        .get(usize::from(kind))
        .unwrap_or(&"unknown")
}

pub(super) fn mismatch(message: impl ToString) -> Error {
    Error::new(ErrorKind::Type, message.to_string())
}
