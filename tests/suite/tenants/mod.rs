//! Many tenants on one Redis.

mod isolation;
mod resources;
