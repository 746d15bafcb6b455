//! Exports the logic to the shell.

respool_abi::export_logic!(respool_logic_core::Proxy);
