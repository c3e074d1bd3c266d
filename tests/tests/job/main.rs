//! Jobs on one host, through the real binaries.

mod demo;
