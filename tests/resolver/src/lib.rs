//! Stands in for `getaddrinfo`. A name is a file in the folder `RESPOOL_TEST_NAMES`, holding an
//! IP address, or `hang` to make lookups wait. No lookup leaves the machine.
#![allow(unsafe_code, reason = "it replaces a function of the C library")]

use std::ffi::{CStr, CString, c_char, c_int};

use libc::addrinfo;

type Lookup = unsafe extern "C" fn(
    *const c_char,
    *const c_char,
    *const addrinfo,
    *mut *mut addrinfo,
) -> c_int;

/// # Safety
/// As for the C function, with a name that is not null.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn getaddrinfo(
    name: *const c_char,
    service: *const c_char,
    hints: *const addrinfo,
    found: *mut *mut addrinfo,
) -> c_int {
    // SAFETY: the caller passes a C string.
    let name = unsafe { CStr::from_ptr(name) }.to_string_lossy();
    let file = format!("{}/{name}", std::env::var("RESPOOL_TEST_NAMES").unwrap_or_default());
    let address = loop {
        match std::fs::read_to_string(&file) {
            Ok(text) if text == "hang" || text.is_empty() => {
                std::thread::sleep(std::time::Duration::from_millis(5))
            }
            Ok(text) => break CString::new(text).unwrap_or_default(),
            Err(_) => return libc::EAI_NONAME,
        }
    };
    // SAFETY: the next `getaddrinfo` is the C library's, which has this signature.
    unsafe {
        let real: Lookup =
            std::mem::transmute(libc::dlsym(libc::RTLD_NEXT, c"getaddrinfo".as_ptr()));
        real(address.as_ptr(), service, hints, found)
    }
}
