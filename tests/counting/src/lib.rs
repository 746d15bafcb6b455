//! Counts calls of glibc's allocator, in the first eight bytes of the file `RESPOOL_TEST_COUNT`.
#![allow(unsafe_code, reason = "it replaces functions of the C library")]

use std::ffi::{c_int, c_void};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicPtr, AtomicU64};

static COUNT: AtomicPtr<AtomicU64> = AtomicPtr::new(std::ptr::null_mut());

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = {
    extern "C" fn on_load() {
        // SAFETY: the names are C strings, and a failed `open` only makes `mmap` fail.
        unsafe {
            let path = libc::getenv(c"RESPOOL_TEST_COUNT".as_ptr());
            if path.is_null() {
                return;
            }
            let file = libc::open(path, libc::O_RDWR);
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let page = libc::mmap(std::ptr::null_mut(), 8, access, libc::MAP_SHARED, file, 0);
            assert!(page != libc::MAP_FAILED, "cannot map RESPOOL_TEST_COUNT");
            COUNT.store(page.cast(), Relaxed);
        }
    }
    on_load
};

fn count() {
    // SAFETY: it is null, or points to a page that is never unmapped.
    unsafe { COUNT.load(Relaxed).as_ref() }.inspect(|count| _ = count.fetch_add(1, Relaxed));
}

macro_rules! counted {
    ($($name:ident => $real:ident($($arg:ident: $type:ty),*);)*) => {$(
        unsafe extern "C" {
            fn $real($($arg: $type),*) -> *mut c_void;
        }

        /// # Safety
        /// As for the C function.
        #[unsafe(no_mangle)]
        pub unsafe extern "C" fn $name($($arg: $type),*) -> *mut c_void {
            count();
            // SAFETY: the caller's promises are passed on.
            unsafe { $real($($arg),*) }
        }
    )*};
}

counted! {
    malloc => __libc_malloc(size: usize);
    calloc => __libc_calloc(items: usize, size: usize);
    realloc => __libc_realloc(old: *mut c_void, size: usize);
    memalign => __libc_memalign(alignment: usize, size: usize);
}

/// # Safety
/// As for the C function.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn posix_memalign(
    to: *mut *mut c_void,
    alignment: usize,
    size: usize,
) -> c_int {
    // SAFETY: the caller passes a place for the pointer.
    unsafe {
        *to = memalign(alignment, size);
        if (*to).is_null() { libc::ENOMEM } else { 0 }
    }
}
