//! Failures to set up an endpoint.

/// Why an endpoint could not be set up.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{0}")]
pub struct FabricError(pub(super) String);
