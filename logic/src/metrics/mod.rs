//! What the proxy counts.
