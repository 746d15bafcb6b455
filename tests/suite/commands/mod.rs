//! What applications see: every command, as one Redis would answer it.
