//! Backends that move, fail and stall.
