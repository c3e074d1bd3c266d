//! Values: bytes with a type that tools can show.

mod array;
mod array_tag;
mod array_type;
mod borrowed;
mod dtype;
mod kind;
mod scalar;
mod serde;
mod syntax;
mod types;

pub use self::array::{Array, Element};
pub use self::array_type::{ArrayType, Order, Part};
pub use self::borrowed::{FromValue, ToValue, Trusted, Typed, Value};
pub(crate) use self::kind::is_array;
pub use self::serde::{Json, Serde};
pub(crate) use self::syntax::Syntax;
pub use self::types::Type;
