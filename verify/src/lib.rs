//! Tools that try to prove a snapshot protocol wrong.

pub mod check;
pub mod explore;
pub mod history;
pub mod naive;
pub mod sim;
pub mod torture;
pub mod value;
