//! A tenant's data moves from one pool to another.
