//! The types of which not every string of bytes is a value.

use serde::de::IgnoredAny;

use super::kind::{JSON, TEXT};
use crate::{Error, ErrorKind, Result};

#[derive(Clone, Copy)]
pub(crate) enum Syntax {
    Text,
    Json,
}

impl Syntax {
    #[inline]
    pub(crate) fn of(kind: u8) -> Option<Self> {
        match kind {
            TEXT => Some(Self::Text),
            JSON => Some(Self::Json),
            _ => None,
        }
    }

    pub(crate) fn check(self, bytes: &[u8]) -> Result<()> {
        let text = str::from_utf8(bytes).map_err(|cause| refusal("UTF-8", &cause))?;
        if let Self::Json = self {
            serde_json::from_str::<IgnoredAny>(text).map_err(|cause| refusal("JSON", &cause))?;
        }
        Ok(())
    }
}

#[cold]
fn refusal(expected: &str, cause: &dyn std::error::Error) -> Error {
    let message = format!(
        "the text is not {expected} ({cause}), so it could not be read: correct it, or commit it as \
         bytes"
    );
    Error::new(ErrorKind::Invalid, message)
}
