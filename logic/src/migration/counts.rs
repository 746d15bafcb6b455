//! The metrics of migrations.

use crate::metrics::Family;

const TENANT: &[&str] = &["tenant"];

pub const MIRRORED: Family = Family::counter(
    "respool_migration_mirrored_keys_total",
    TENANT,
    "Keys that were copied to the other pool after a write.",
);
pub const FAILURES: Family = Family::counter(
    "respool_migration_mirror_failures_total",
    TENANT,
    "Keys that could not be copied after a write.",
);
pub const PENDING: Family =
    Family::gauge("respool_migration_pending_keys", TENANT, "Keys that wait for a repair.");
pub const DROPPED: Family = Family::counter(
    "respool_migration_dropped_keys_total",
    TENANT,
    "Keys that needed a repair and did not fit the list.",
);
pub const REPAIRED: Family = Family::counter(
    "respool_migration_repaired_keys_total",
    TENANT,
    "Keys that waited for a repair and got it.",
);
pub const NEW_READS: Family = Family::counter(
    "respool_migration_new_reads_total",
    TENANT,
    "Switched reads that the new pool answered.",
);
pub const FALLBACKS: Family = Family::counter(
    "respool_migration_fallbacks_total",
    TENANT,
    "Switched reads that went back to the old pool.",
);
pub const MISMATCHES: Family = Family::counter(
    "respool_migration_mismatches_total",
    TENANT,
    "Differences between the pools that fallbacks and samples found.",
);

/// With their names in `PROXY MIGRATIONS`.
pub const ALL: [(&str, Family); 8] = [
    ("mirrored", MIRRORED),
    ("mirror_failures", FAILURES),
    ("pending", PENDING),
    ("dropped", DROPPED),
    ("repaired", REPAIRED),
    ("new_reads", NEW_READS),
    ("fallbacks", FALLBACKS),
    ("mismatches", MISMATCHES),
];
