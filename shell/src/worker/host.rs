//! The services that a worker gives the logic. [`respool_abi::Host`] documents each.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{SystemTime, UNIX_EPOCH};

use respool_abi::{BufferId, ConnId, ConnInfo, Host, Level, NamedTable, RString, SharedRecord};
use tracing::{debug, error, info, warn};

use super::buffers::Held;
use super::process::Process;
use super::sockets::{Notice, Sockets};
use super::timers::Timers;
use crate::control::Request;
use crate::logging::printable;
use crate::shared::lock;
use crate::upgrade::Plan;

/// All that a worker owns, apart from the instance.
pub struct WorkerHost {
    pub index: usize,
    pub process: Arc<Process>,
    pub plan: Plan,
    pub sockets: Sockets,
    pub held: Held,
    pub timers: Timers,
    pub stopping: bool,
}

impl WorkerHost {
    fn state_version(&self) -> u32 {
        self.plan.generation.code.library.description.writes_state
    }
}

impl Host for WorkerHost {
    fn find_table(&mut self, _name: &str) -> Option<NamedTable> {
        None
    }

    fn now_us(&mut self) -> u64 {
        self.sockets.now_us
    }

    fn wall_us(&mut self) -> u64 {
        SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_micros() as u64
    }

    fn set_timer(&mut self, token: u64, at_us: u64) {
        // Never due in this turn, so that a timer that sets itself cannot hold up the loop.
        self.timers.set(token, at_us.max(self.sockets.now_us + 1));
    }

    fn connect(&mut self, address: &str, tls: &str, host: &str) -> ConnId {
        self.sockets
            .dial(address, (!tls.is_empty()).then(|| self.plan.tls.dial(tls, host)).transpose())
    }

    fn write(&mut self, conn: ConnId, bytes: &[u8]) -> usize {
        self.sockets.write(conn, bytes)
    }

    fn write_buffer(&mut self, conn: ConnId, buffer: BufferId, start: usize, end: usize) -> usize {
        let bytes = self.held.get(buffer);
        let bytes = bytes.get(start..end.min(bytes.len())).unwrap_or_default();
        self.sockets.write_with(conn, |conn, pool| conn.output.push(pool, bytes))
    }

    fn move_buffer(&mut self, conn: ConnId, buffer: BufferId) -> usize {
        let mut bytes = Some(self.held.take(buffer));
        let queued = self.sockets.write_with(conn, |conn, pool| {
            conn.output.push_owned(pool, bytes.take().unwrap_or_default());
        });
        bytes.into_iter().for_each(|unsent| self.sockets.pool.give(unsent));
        queued
    }

    fn expect_more(&mut self, conn: ConnId) {
        if let Some(conn) = self.sockets.conns.visible(conn) {
            conn.expects_more = conn.in_write_list;
        }
    }

    fn watch_drain(&mut self, conn: ConnId) {
        self.sockets.write_with(conn, |conn, _| conn.wants_drained = true);
    }

    fn set_reading(&mut self, id: ConnId, reading: bool) {
        if let Some(conn) = self.sockets.conns.visible(id) {
            conn.paused = !reading || (self.stopping && conn.is_accepted());
            self.sockets.want_read(id);
        }
    }

    fn redeliver(&mut self, id: ConnId) {
        if let Some(conn) = self.sockets.conns.visible(id)
            && !std::mem::replace(&mut conn.wants_redelivery, true)
        {
            self.sockets.notices.push_back(Notice::Redeliver(id));
        }
    }

    fn close(&mut self, conn: ConnId) {
        self.sockets.close(conn);
    }

    fn abort(&mut self, conn: ConnId) {
        self.sockets.remove(conn);
    }

    fn set_busy(&mut self, conn: ConnId, busy: bool) {
        if let Some(conn) = self.sockets.conns.visible(conn) {
            conn.busy = busy;
        }
    }

    fn conn_info(&mut self, conn: ConnId) -> Option<ConnInfo> {
        self.sockets.conns.visible(conn).map(|conn| conn.info())
    }

    fn accepted(&mut self) -> Vec<ConnId> {
        self.sockets.conns.ids_where(|conn| conn.is_accepted() && conn.is_visible())
    }

    fn record(&self, conn: ConnId) -> &[u8] {
        self.sockets.conns.get(conn).map_or(&[], |conn| &conn.record)
    }

    fn set_record(&mut self, conn: ConnId, bytes: &[u8]) {
        self.sockets.set_record(conn, bytes, self.state_version());
    }

    fn hold(&mut self, bytes: &[u8]) -> BufferId {
        self.held.hold(&mut self.sockets.pool, bytes)
    }

    fn append(&mut self, buffer: BufferId, bytes: &[u8]) {
        self.held.append(&mut self.sockets.pool, buffer, bytes);
    }

    fn buffer(&self, buffer: BufferId) -> &[u8] {
        self.held.get(buffer)
    }

    fn release(&mut self, buffer: BufferId) {
        self.sockets.pool.give(self.held.take(buffer));
    }

    fn buffered_bytes(&mut self, all_workers: bool) -> u64 {
        let own = self.sockets.pool.used_bytes;
        if !all_workers {
            return own as u64;
        }
        self.sockets.handle().buffered_bytes.store(own, Relaxed);
        self.process.buffered_bytes() as u64
    }

    fn get_shared(&mut self, name: &str) -> SharedRecord {
        lock(&self.process.records).get(name)
    }

    fn put_shared(&mut self, name: &str, bytes: &[u8], if_revision: Option<u64>) -> bool {
        lock(&self.process.records).put(name, bytes, if_revision, self.state_version())
    }

    fn list_shared(&mut self, prefix: &str) -> Vec<RString> {
        lock(&self.process.records).list(prefix)
    }

    fn cells(&mut self, name: &str, count: usize) -> &'static [AtomicU64] {
        lock(&self.process.cells).find_or_make(name, count)
    }

    fn post(&mut self, worker: u32, bytes: &[u8]) -> bool {
        let worker = self.process.workers.get(worker as usize);
        worker.is_some_and(|worker| worker.post(self.index as u32, bytes))
    }

    fn ask(&mut self, service: &str, token: u64, request: &[u8]) {
        let (worker, service, request) = (self.index, service.into(), request.into());
        self.process.tell_control(Request::Ask { worker, token, service, request });
    }

    fn log(&mut self, level: Level, message: &str) {
        let worker = self.index;
        match level {
            Level::Error => error!(worker, "{}", printable(message)),
            Level::Warn => warn!(worker, "{}", printable(message)),
            Level::Info => info!(worker, "{}", printable(message)),
            Level::Debug => debug!(worker, "{}", printable(message)),
        }
    }

    fn report_panic(&mut self, message: &str) {
        let generation = &self.plan.generation;
        error!(worker = self.index, generation = generation.number, "{}", printable(message));
        generation.panics.fetch_add(1, Relaxed);
        self.process.panics.fetch_add(1, Relaxed);
        self.process.tell_control(Request::Panicked);
    }
}
