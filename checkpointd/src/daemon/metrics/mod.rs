//! `--metrics`.

mod page;
mod server;

pub use self::server::{Address, DEFAULT_PORT, serve};
