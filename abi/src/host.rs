//! What the logic can ask of the shell. The shell implements [`Host`]; the logic calls the same
//! trait on a [`Shell`], which goes through the C table.

use std::marker::PhantomData;
use std::sync::atomic::AtomicU64;

use abi_stable::std_types::{ROption, RSlice, RStr, RString, RVec};

use crate::export::NamedTable;
use crate::panic::or_default;
use crate::tables::{Borrowed, HostTable, Opaque};
use crate::types::*;

/// The logic's handle on its host, for the length of one event.
pub struct Shell<'a> {
    table: &'a HostTable,
    context: Opaque,
    exclusive: PhantomData<&'a mut ()>,
}

impl<'a> Shell<'a> {
    /// # Safety
    /// `context` must point to the host that `table` was made for, and nothing else may use
    /// that host during `'a`.
    pub(crate) unsafe fn new(table: &'a HostTable, context: Opaque) -> Self {
        Self { table, context, exclusive: PhantomData }
    }
}

/// Writes the trait, the calling side and the called side from one list, so that they agree.
/// `A as B` is a Rust type and the type in which it crosses.
macro_rules! host_calls {
    (
        views { $( $(#[$view_doc:meta])* fn $view:ident($id:ident: $id_type:ty); )* }
        $(
            $(#[$doc:meta])*
            fn $name:ident($($arg:ident: $rust:ty as $c:ty),*) $(-> $rust_out:ty as $c_out:ty)?;
        )*
    ) => {
        /// The shell's services. None of them blocks or calls back into the logic.
        pub trait Host {
            $( $(#[$view_doc])* fn $view(&self, $id: $id_type) -> &[u8]; )*
            $( $(#[$doc])* fn $name(&mut self $(, $arg: $rust)*) $(-> $rust_out)?; )*
        }

        impl Host for Shell<'_> {
            $(
                #[inline]
                fn $view(&self, $id: $id_type) -> &[u8] {
                    // SAFETY: see `Shell::new`. The bytes stay put until a call that takes
                    // `&mut self`, which the returned borrow rules out.
                    unsafe {
                        let bytes = (self.table.$view)(self.context, $id);
                        std::slice::from_raw_parts(bytes.start, bytes.len)
                    }
                }
            )*
            $(
                #[inline]
                fn $name(&mut self $(, $arg: $rust)*) $(-> $rust_out)? {
                    // SAFETY: see `Shell::new`.
                    unsafe { (self.table.$name)(self.context $(, $arg.into())*) }.into()
                }
            )*
        }

        impl HostTable {
            pub(crate) const fn of<H: Host>() -> Self {
                $(
                    unsafe extern "C" fn $view<H: Host>(host: Opaque, $id: $id_type) -> Borrowed {
                        // SAFETY: `Instance::handle` pairs this table with a live `H`.
                        let host = unsafe { &*host.0.cast::<H>() };
                        let bytes = or_default(|| host.$view($id));
                        Borrowed { start: bytes.as_ptr(), len: bytes.len() }
                    }
                )*
                $(
                    unsafe extern "C" fn $name<H: Host>(host: Opaque $(, $arg: $c)*) $(-> $c_out)? {
                        // SAFETY: `Instance::handle` pairs this table with a live `H`, and the
                        // caller holds the only `Shell` for it.
                        let host = unsafe { &mut *host.0.cast::<H>() };
                        or_default(|| host.$name($($arg.into()),*)).into()
                    }
                )*
                Self { $( $view: $view::<H>, )* $( $name: $name::<H>, )* }
            }
        }
    };
}

host_calls! {
    views {
        /// The connection's record: empty until `set_record`.
        fn record(conn: ConnId);
        /// The bytes of a held buffer.
        fn buffer(buffer: BufferId);
    }

    /// A table that a later shell added. The logic must cope with its absence.
    fn find_table(name: &str as RStr<'_>) -> Option<NamedTable> as ROption<NamedTable>;
    /// Monotonic time since the process started, read once a turn. Never zero.
    fn now_us() -> u64 as u64;
    /// Time since the Unix epoch.
    fn wall_us() -> u64 as u64;
    /// Sets or moves the timer called `token`. It fires once, and outlives a swap.
    fn set_timer(token: u64 as u64, at_us: u64 as u64);

    /// Starts connecting to `HOST:PORT` or `unix:PATH`. `Connected` or `Closed` follows.
    /// Writes made meanwhile are queued. Unless it is empty, `tls` is the dotted path of a `tls`
    /// key in the config, and the peer's certificate must be for `host`.
    fn connect(
        address: &str as RStr<'_>, tls: &str as RStr<'_>, host: &str as RStr<'_>
    ) -> ConnId as ConnId;
    /// Queues output for the end of the turn. Returns how many bytes are now queued.
    fn write(conn: ConnId as ConnId, bytes: &[u8] as RSlice<'_, u8>) -> usize as usize;
    /// Like `write`, from the range `start..end` of a buffer, cut to the buffer's length.
    fn write_buffer(
        conn: ConnId as ConnId, buffer: BufferId as BufferId,
        start: usize as usize, end: usize as usize
    ) -> usize as usize;
    /// Like `write`, with a whole buffer, which is released.
    fn move_buffer(conn: ConnId as ConnId, buffer: BufferId as BufferId) -> usize as usize;
    /// Lets the output written in this turn wait a few milliseconds for more.
    fn expect_more(conn: ConnId as ConnId);
    /// Asks for one `Drained` event.
    fn watch_drain(conn: ConnId as ConnId);
    /// Stops or resumes reading from the socket.
    fn set_reading(conn: ConnId as ConnId, reading: bool as bool);
    /// Asks for a `Data` event with the unconsumed input, even if that is empty.
    fn redeliver(conn: ConnId as ConnId);
    /// Closes the connection once its output is sent. No event names it afterwards.
    fn close(conn: ConnId as ConnId);
    /// Closes the connection now and drops its output. No event names it afterwards.
    fn abort(conn: ConnId as ConnId);
    /// Says whether the instance holds work for an accepted connection. If the instance is lost
    /// to a panic, busy connections are closed, and the others go on from their records.
    fn set_busy(conn: ConnId as ConnId, busy: bool as bool);
    fn conn_info(conn: ConnId as ConnId) -> Option<ConnInfo> as ROption<ConnInfo>;
    /// This worker's open accepted connections.
    fn accepted() -> Vec<ConnId> as RVec<ConnId>;
    fn set_record(conn: ConnId as ConnId, bytes: &[u8] as RSlice<'_, u8>);

    /// Copies bytes into a new buffer, which lives until it is released or the instance panics.
    fn hold(bytes: &[u8] as RSlice<'_, u8>) -> BufferId as BufferId;
    fn append(buffer: BufferId as BufferId, bytes: &[u8] as RSlice<'_, u8>);
    fn release(buffer: BufferId as BufferId);
    /// The memory in input, output and held buffers: this worker's, or all workers'.
    fn buffered_bytes(all_workers: bool as bool) -> u64 as u64;

    /// Reads a record that all workers share.
    fn get_shared(name: &str as RStr<'_>) -> SharedRecord as SharedRecord;
    /// Writes a shared record, or removes it if `bytes` is empty. Returns false if it is not at
    /// `if_revision`, or would pass the shell's limit. Unless its name starts with `~`, it keeps
    /// out any generation that cannot read this one's version of the state.
    fn put_shared(
        name: &str as RStr<'_>, bytes: &[u8] as RSlice<'_, u8>,
        if_revision: Option<u64> as ROption<u64>
    ) -> bool as bool;
    /// The names of the shared records that start with `prefix`, in order.
    fn list_shared(prefix: &str as RStr<'_>) -> Vec<RString> as RVec<RString>;
    /// The atomic cells called `name`, made with `count` zeros if they are new. They share no
    /// cache line with others and last as long as the process. Empty past the shell's limit.
    fn cells(name: &str as RStr<'_>, count: usize as usize)
        -> &'static [AtomicU64] as RSlice<'static, AtomicU64>;

    /// Sends a `Message` to a worker. Returns false if its mailbox is full.
    fn post(worker: u32 as u32, bytes: &[u8] as RSlice<'_, u8>) -> bool as bool;
    /// Asks a service of the control thread. One `Answer` with `token` follows, to whichever
    /// instance then runs on this worker.
    fn ask(service: &str as RStr<'_>, token: u64 as u64, request: &[u8] as RSlice<'_, u8>);
    fn log(level: Level as Level, message: &str as RStr<'_>);
    /// Reports a panic that the logic contained by itself. It counts towards a rollback.
    fn report_panic(message: &str as RStr<'_>);
}
