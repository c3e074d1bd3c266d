//! The checkpoint format, retention and restore.
