//! The process: listeners, config, signals and limits.
