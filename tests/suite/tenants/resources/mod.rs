//! Limits, expiry, rates, quotas, compression and the audit log.
