//! The manager replaces dead primaries.
