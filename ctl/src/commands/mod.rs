pub mod clean;
pub mod cut;
pub mod get;
pub mod put;
pub mod status;
pub mod steer;
pub mod stored;
