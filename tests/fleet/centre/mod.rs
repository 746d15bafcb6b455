//! Publishing configs, upgrading a fleet, and looking at it.
