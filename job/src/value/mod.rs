//! Values: bytes with a type that tools can show.

mod array;
mod borrowed;
mod dtype;
mod kind;
mod scalar;
mod serde;
mod syntax;
mod types;

pub use self::array::{Array, Element};
pub use self::borrowed::{FromValue, ToValue, Trusted, Typed, Value};
pub(crate) use self::kind::ARRAY;
pub use self::serde::{Json, Serde};
pub(crate) use self::syntax::Syntax;
pub use self::types::Type;
