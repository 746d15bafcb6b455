//! How a library offers tables by name, and how the other side checks one before using it.

use abi_stable::StableAbi;
use abi_stable::abi_stability::abi_checking::check_layout_compatibility;
use abi_stable::library::AbiHeader;
use abi_stable::std_types::{ROption, RStr};
use abi_stable::type_layout::TypeLayout;

/// The one symbol that a library exports: an [`Entry`].
pub const ENTRY_SYMBOL: &str = "RESPOOL_ENTRY";

const MAGIC: [u8; 8] = *b"respool\x01";

/// The root of a library. The first two fields are plain data, and say whether the third is
/// safe to call.
#[repr(C)]
pub struct Entry {
    magic: [u8; 8],
    descriptions: AbiHeader,
    find_table: extern "C" fn(RStr<'_>) -> ROption<NamedTable>,
}

impl Entry {
    pub const fn new(find_table: extern "C" fn(RStr<'_>) -> ROption<NamedTable>) -> Self {
        Self { magic: MAGIC, descriptions: AbiHeader::VALUE, find_table }
    }

    /// The table called `name`, if the library has one, checked to be a `T`.
    pub fn table<T: StableAbi>(&self, name: &str) -> Result<Option<&'static T>, String> {
        if self.magic != MAGIC || !self.descriptions.is_valid() {
            return Err("it was built for another ABI: its header is not this proxy's".into());
        }
        (self.find_table)(name.into()).into_option().map(|table| table.check(name)).transpose()
    }
}

/// A table together with the description of its type.
#[repr(C)]
#[derive(StableAbi, Clone, Copy)]
pub struct NamedTable {
    #[sabi(unsafe_opaque_field)]
    layout: &'static TypeLayout,
    table: *const (),
}

impl NamedTable {
    pub fn new<T: StableAbi>(table: &'static T) -> Self {
        Self { layout: T::LAYOUT, table: std::ptr::from_ref(table).cast() }
    }

    /// The table as a `T`, unless its layout differs in any name, type or size.
    pub fn check<T: StableAbi>(self, name: &str) -> Result<&'static T, String> {
        if let Err(report) = check_layout_compatibility(T::LAYOUT, self.layout) {
            // The full report runs to pages. Its `Error:` lines name the differences.
            let report = report.to_string();
            let cause = report.lines().find_map(|line| line.trim().strip_prefix("Error:"));
            return Err(format!(
                "it was built for another ABI: the layout of table {name} differs ({})",
                cause.unwrap_or("no detail").trim()
            ));
        }
        // SAFETY: `new` made the pointer from a `&'static` of a type with the layout just
        // checked, and libraries are never unloaded.
        Ok(unsafe { &*self.table.cast::<T>() })
    }
}

/// Makes a cdylib a logic library: `export_logic!(TypeThatImplementsLogic)`.
#[macro_export]
macro_rules! export_logic {
    ($logic:ty) => {
        #[allow(unsafe_code, reason = "the shell finds the library's tables by this symbol")]
        #[unsafe(no_mangle)]
        pub static RESPOOL_ENTRY: $crate::Entry = $crate::Entry::for_logic::<$logic>();
    };
}
