//! The life cycle of generations.
