//! A shell in memory, which drives the logic through the real ABI table.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::atomic::AtomicU64;

use respool_abi::*;

#[derive(Default)]
pub struct Conn {
    pub peer: String,
    pub accepted: bool,
    input: Vec<u8>,
    output: Vec<u8>,
    record: Vec<u8>,
    pub paused: bool,
    wants_drained: bool,
}

#[derive(Default)]
pub struct MemoryHost {
    pub now_us: u64,
    pub conns: BTreeMap<ConnId, Conn>,
    /// What was still to be sent when the logic closed a connection.
    last_words: HashMap<ConnId, Vec<u8>>,
    last_conn: u64,
    pub buffers: HashMap<u32, Vec<u8>>,
    last_buffer: u32,
    pub timer: Option<(u64, u64)>,
    redeliveries: VecDeque<ConnId>,
    shared: BTreeMap<String, (u64, Vec<u8>)>,
    cells: HashMap<String, &'static [AtomicU64]>,
}

impl MemoryHost {
    fn open(&mut self, peer: &str, accepted: bool) -> ConnId {
        self.last_conn += 1;
        let id = ConnId(1 << 32 | self.last_conn);
        self.conns.insert(id, Conn { peer: peer.into(), accepted, ..Conn::default() });
        id
    }

    pub fn accept(&mut self, peer: &str) -> ConnId {
        self.open(peer, true)
    }

    pub fn take_output(&mut self, id: ConnId) -> Vec<u8> {
        match self.conns.get_mut(&id) {
            Some(conn) => std::mem::take(&mut conn.output),
            None => self.last_words.remove(&id).unwrap_or_default(),
        }
    }

    fn change(&mut self, id: ConnId, change: impl FnOnce(&mut Conn)) {
        self.conns.get_mut(&id).map(change);
    }

    /// The shell forgives a stale handle, but here it is a bug to be found.
    fn held(&mut self, id: BufferId) -> &mut Vec<u8> {
        self.buffers.get_mut(&id.0).unwrap_or_else(|| fatal("a buffer was used after its release"))
    }
}

/// A panic would be contained at the boundary.
fn fatal(message: &str) -> ! {
    eprintln!("{message}\n{}", std::backtrace::Backtrace::force_capture());
    std::process::abort()
}

impl Host for MemoryHost {
    fn record(&self, conn: ConnId) -> &[u8] {
        self.conns.get(&conn).map_or(&[], |conn| &conn.record)
    }

    fn buffer(&self, buffer: BufferId) -> &[u8] {
        match self.buffers.get(&buffer.0) {
            Some(bytes) => bytes,
            None if buffer.is_none() => &[],
            None => fatal("a buffer was read after its release"),
        }
    }

    fn find_table(&mut self, _: &str) -> Option<NamedTable> {
        None
    }

    fn now_us(&mut self) -> u64 {
        self.now_us
    }

    fn wall_us(&mut self) -> u64 {
        self.now_us
    }

    fn set_timer(&mut self, token: u64, at_us: u64) {
        self.timer = Some((token, at_us));
    }

    fn connect(&mut self, address: &str, _: &str, _: &str) -> ConnId {
        self.open(address, false)
    }

    fn write(&mut self, conn: ConnId, bytes: &[u8]) -> usize {
        self.change(conn, |conn| conn.output.extend_from_slice(bytes));
        self.conns.get(&conn).map_or(0, |conn| conn.output.len())
    }

    fn write_buffer(&mut self, conn: ConnId, buffer: BufferId, start: usize, end: usize) -> usize {
        let bytes = self.held(buffer).clone();
        self.write(conn, &bytes[start..end.min(bytes.len())])
    }

    fn move_buffer(&mut self, conn: ConnId, buffer: BufferId) -> usize {
        let queued = self.write_buffer(conn, buffer, 0, usize::MAX);
        self.release(buffer);
        queued
    }

    fn expect_more(&mut self, _: ConnId) {}

    fn watch_drain(&mut self, conn: ConnId) {
        self.change(conn, |conn| conn.wants_drained = true);
    }

    fn set_reading(&mut self, conn: ConnId, reading: bool) {
        self.change(conn, |conn| conn.paused = !reading);
    }

    fn redeliver(&mut self, conn: ConnId) {
        if !self.redeliveries.contains(&conn) {
            self.redeliveries.push_back(conn);
        }
    }

    fn close(&mut self, id: ConnId) {
        self.conns.remove(&id).map(|conn| self.last_words.insert(id, conn.output));
    }

    fn abort(&mut self, conn: ConnId) {
        self.conns.remove(&conn);
    }

    fn set_busy(&mut self, _: ConnId, _: bool) {}

    fn conn_info(&mut self, id: ConnId) -> Option<ConnInfo> {
        let conn = self.conns.get(&id)?;
        let serial = if conn.accepted { id.index() as u64 } else { 0 };
        Some(ConnInfo { serial, peer: conn.peer.as_str().into(), ..ConnInfo::default() })
    }

    fn accepted(&mut self) -> Vec<ConnId> {
        self.conns.iter().filter(|(_, conn)| conn.accepted).map(|(&id, _)| id).collect()
    }

    fn set_record(&mut self, conn: ConnId, bytes: &[u8]) {
        self.change(conn, |conn| conn.record = bytes.to_vec());
    }

    fn hold(&mut self, bytes: &[u8]) -> BufferId {
        self.last_buffer += 1;
        self.buffers.insert(self.last_buffer, bytes.to_vec());
        BufferId(self.last_buffer)
    }

    fn append(&mut self, buffer: BufferId, bytes: &[u8]) {
        self.held(buffer).extend_from_slice(bytes);
    }

    fn release(&mut self, buffer: BufferId) {
        if !buffer.is_none() && self.buffers.remove(&buffer.0).is_none() {
            fatal("a buffer was released twice");
        }
    }

    fn buffered_bytes(&mut self, _: bool) -> u64 {
        self.buffers.values().map(|bytes| bytes.len() as u64).sum()
    }

    fn get_shared(&mut self, name: &str) -> SharedRecord {
        let (revision, bytes) = self.shared.get(name).cloned().unwrap_or_default();
        SharedRecord { revision, bytes: bytes.into() }
    }

    fn put_shared(&mut self, name: &str, bytes: &[u8], if_revision: Option<u64>) -> bool {
        let revision = self.get_shared(name).revision;
        let allowed = if_revision.is_none_or(|wanted| wanted == revision);
        if allowed {
            self.shared.insert(name.into(), (revision + 1, bytes.to_vec()));
            self.shared.retain(|_, (_, bytes)| !bytes.is_empty());
        }
        allowed
    }

    fn list_shared(&mut self, prefix: &str) -> Vec<RString> {
        self.shared
            .keys()
            .filter(|name| name.starts_with(prefix))
            .map(|name| name.as_str().into())
            .collect()
    }

    fn cells(&mut self, name: &str, count: usize) -> &'static [AtomicU64] {
        let make = || &*Vec::leak((0..count).map(|_| AtomicU64::new(0)).collect());
        self.cells.entry(name.into()).or_insert_with(make)
    }

    fn post(&mut self, _: u32, _: &[u8]) -> bool {
        fatal("the simulation has one worker and sends no command that posts")
    }

    fn ask(&mut self, service: &str, _: u64, _: &[u8]) {
        // Nothing waits for these answers.
        if !matches!(service, "audit" | "status") {
            fatal("the simulation has no control thread and sends no command that asks it");
        }
    }

    fn log(&mut self, _: Level, _: &str) {}

    fn report_panic(&mut self, message: &str) {
        fatal(message)
    }
}

/// Hands events to an instance, and replaces the instance before some of them.
pub struct Driver {
    pub host: MemoryHost,
    pub swaps: usize,
    instance: Instance,
    library: Library,
    settings: Settings,
    /// Apart from the world's, so that swapping changes nothing else.
    random: fastrand::Rng,
    swap_percent: u8,
}

const PLACEMENT: Placement =
    Placement { worker: 0, workers: 1, max_connections: 1000, random_seed: 0 };

impl Driver {
    pub fn new(config: &str, seed: u64, swap_percent: u8) -> Self {
        let library =
            Library::from_entry(&Entry::for_logic::<respool_logic_core::Proxy>()).unwrap();
        let settings = Settings { text: config.into(), ..Settings::default() };
        let mut host = MemoryHost { now_us: 1, ..MemoryHost::default() };
        let mut instance = library.start(&settings, &[], PLACEMENT).unwrap();
        instance.handle(&mut host, Event::Started).unwrap();
        let random = fastrand::Rng::with_seed(!seed);
        Self { host, swaps: 0, instance, library, settings, random, swap_percent }
    }

    pub fn event(&mut self, event: Event) -> usize {
        if self.random.u8(..100) < self.swap_percent {
            let mut next = self.library.start(&self.settings, &[], PLACEMENT).unwrap();
            next.resume(&self.instance.park().unwrap()).unwrap();
            self.instance = next;
            self.instance.handle(&mut self.host, Event::Started).unwrap();
            self.swaps += 1;
        }
        self.instance.handle(&mut self.host, event).unwrap()
    }

    pub fn deliver(&mut self, conn: ConnId, fresh: &[u8]) {
        let Some(state) = self.host.conns.get_mut(&conn) else { return };
        let input = [&std::mem::take(&mut state.input), fresh].concat();
        let consumed = self.event(Event::Data { conn, bytes: input.as_slice().into() });
        self.host.change(conn, |conn| conn.input = input[consumed..].to_vec());
    }

    pub fn break_conn(&mut self, conn: ConnId) {
        if self.host.conns.contains_key(&conn) {
            self.event(Event::Closed { conn, reason: "reset".into() });
            self.host.conns.remove(&conn);
        }
    }

    pub fn end_turn(&mut self) {
        if let Some((token, _)) = self.host.timer.take_if(|(_, at_us)| *at_us <= self.host.now_us) {
            self.event(Event::Timer { token });
        }
        for conn in std::mem::take(&mut self.host.redeliveries) {
            self.deliver(conn, &[]);
        }
        let drained = self.host.conns.iter_mut().filter(|(_, conn)| conn.output.is_empty());
        let drained: Vec<_> = drained
            .filter_map(|(&id, conn)| std::mem::take(&mut conn.wants_drained).then_some(id))
            .collect();
        for conn in drained {
            self.event(Event::Drained { conn });
        }
        self.event(Event::TurnEnded);
    }
}
