//! Logins, rights and namespaces.
