//! The listeners that speak HTTP.
