//! A worker: one thread, one `mio` loop and one instance of the logic.
//!
//! A turn reads each ready connection once, delivers mail, timers and notices, tells the logic
//! that the turn has ended, and sends once to each connection that has output. Swaps happen
//! between turns.

mod buffers;
mod conn;
mod host;
mod process;
mod sockets;
mod swap;
mod timers;
mod tls;

use std::io::ErrorKind;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use mio::Events;
use respool_abi::{ConnId, Event, Host, Instance};
use tracing::{error, warn};

use self::host::WorkerHost;
pub use self::process::{Accepted, FULL, Mail, Process};
use self::process::{EventLoop, MAIL_TOKEN};
use self::sockets::{Notice, READ_BYTES, Sockets};
use self::swap::SwapReport;
pub use self::swap::{Barrier, SwapOrder};
use crate::control::Request;
use crate::logging::printable;
use crate::upgrade::Plan;

const EVENTS_PER_TURN: usize = 256;
const MAIL_PER_TURN: usize = 256;
const TIDY_EVERY_US: u64 = 500_000;
/// How often to try again when a new instance fails at once.
const RESTART_EVERY_US: u64 = 100_000;

pub struct Worker {
    /// `None` after a panic, until a new one has started.
    instance: Option<Instance>,
    host: WorkerHost,
    event_loop: EventLoop,
    has_mail: bool,
    pending_swap: Option<SwapOrder>,
    next_tidy_us: u64,
    next_restart_us: u64,
}

impl Worker {
    pub fn new(
        index: usize,
        event_loop: EventLoop,
        process: Arc<Process>,
        plan: Plan,
    ) -> Result<Self> {
        let instance = plan.start(process.placement(index)).map_err(|cause| anyhow!(cause))?;
        let sockets = Sockets::new(event_loop.poll.registry().try_clone()?, process.clone(), index);
        let (held, timers) = Default::default();
        Ok(Self {
            instance: Some(instance),
            host: WorkerHost { index, process, plan, sockets, held, timers, stopping: false },
            event_loop,
            has_mail: false,
            pending_swap: None,
            next_tidy_us: 0,
            next_restart_us: 0,
        })
    }

    pub fn run(mut self) {
        // A fault in the shell itself cannot be contained, and half a proxy is worse than none.
        if let Err(message) = respool_abi::catch_panic(|| self.serve()) {
            eprintln!("respool: worker {} failed: {message}", self.host.index);
            std::process::abort();
        }
        self.host.process.tell_control(Request::WorkerStopped);
    }

    fn serve(&mut self) {
        let mut events = Events::with_capacity(EVENTS_PER_TURN);
        let (mut scratch, mut decrypted) = (vec![0; READ_BYTES], Vec::new());
        let mut reading = Vec::new();
        self.dispatch(Event::Started);
        while !(self.host.stopping && self.host.sockets.handle().accepted.load(Relaxed) == 0) {
            self.wait(&mut events);
            std::mem::swap(&mut reading, &mut self.host.sockets.read_list);
            // A connection is announced before its first bytes.
            self.deliver_notices();
            for id in reading.drain(..) {
                let fresh = self.host.sockets.receive(id, &mut scratch, &mut decrypted);
                if !fresh.is_empty() {
                    self.deliver_input(id, fresh);
                }
            }
            self.deliver_mail();
            // After the reads, so that a reply that has arrived is never taken for a timeout.
            while let Some(token) = self.host.timers.pop_due(self.host.sockets.now_us) {
                self.dispatch(Event::Timer { token });
            }
            self.end_turn();
            if let Some(order) = self.pending_swap.take() {
                self.swap(order);
            }
        }
    }

    fn wait(&mut self, events: &mut Events) {
        let sockets = &mut self.host.sockets;
        let deadlines = [
            self.has_mail.then_some(0),
            sockets.next_turn_us(),
            self.host.timers.next_us(),
            sockets.needs_tidying().then_some(self.next_tidy_us),
            self.instance.is_none().then_some(self.next_restart_us),
        ];
        let until = |at_us: u64| Duration::from_micros(at_us.saturating_sub(sockets.now_us));
        let timeout = deadlines.into_iter().flatten().min().map(until);
        while let Err(error) = self.event_loop.poll.poll(events, timeout) {
            assert_eq!(error.kind(), ErrorKind::Interrupted, "cannot poll: {error}");
        }
        sockets.now_us = self.host.process.now_us();
        for event in events.iter() {
            match event.token() {
                MAIL_TOKEN => self.has_mail = true,
                _ => sockets.handle_readiness(event),
            }
        }
    }

    fn end_turn(&mut self) {
        self.deliver_notices();
        self.dispatch(Event::TurnEnded);
        // What the logic unblocked just now still makes this turn's writes.
        if !self.host.sockets.notices.is_empty() {
            self.deliver_notices();
            self.dispatch(Event::TurnEnded);
        }
        let sockets = &mut self.host.sockets;
        if self.host.stopping {
            for id in sockets.conns.ids_where(|conn| conn.is_accepted() && !conn.busy) {
                sockets.close(id);
            }
        }
        sockets.flush();
        sockets.handle().held_buffers.store(self.host.held.count(), Relaxed);
        sockets.handle().buffered_bytes.store(sockets.pool.used_bytes, Relaxed);
        if sockets.now_us >= self.next_tidy_us {
            self.next_tidy_us = sockets.now_us + TIDY_EVERY_US;
            if self.host.held.count() == 0 {
                self.host.held.release_all(&mut sockets.pool);
            }
            sockets.tidy();
        }
    }

    /// Shows the logic the connection's unconsumed input, followed by `fresh`.
    fn deliver_input(&mut self, id: ConnId, fresh: &[u8]) {
        let Some(conn) = self.host.sockets.conns.visible(id) else { return };
        let mut input = std::mem::take(&mut conn.input);
        if input.is_empty() {
            let consumed = self.dispatch(Event::Data { conn: id, bytes: fresh.into() });
            input.push(&mut self.host.sockets.pool, fresh.get(consumed..).unwrap_or_default());
        } else {
            input.push(&mut self.host.sockets.pool, fresh);
            let consumed = self.dispatch(Event::Data { conn: id, bytes: input.as_slice().into() });
            input.consume(&mut self.host.sockets.pool, consumed);
        }
        match self.host.sockets.conns.visible(id) {
            Some(conn) => conn.input = input,
            None => input.clear(&mut self.host.sockets.pool),
        }
    }

    fn deliver_notices(&mut self) {
        for _ in 0..self.host.sockets.notices.len() {
            match self.host.sockets.notices.pop_front() {
                Some(Notice::Connected(conn)) => self.notify(conn, Event::Connected { conn }),
                Some(Notice::Drained(conn)) => self.notify(conn, Event::Drained { conn }),
                Some(Notice::InputEnded(conn)) => self.notify(conn, Event::InputEnded { conn }),
                Some(Notice::Redeliver(id)) => {
                    if let Some(conn) = self.host.sockets.conns.visible(id) {
                        conn.wants_redelivery = false;
                        self.deliver_input(id, &[]);
                    }
                }
                Some(Notice::Closed(conn, reason)) => {
                    self.notify(conn, Event::Closed { conn, reason: reason.as_str().into() });
                    self.host.sockets.remove(conn);
                }
                None => break,
            }
        }
    }

    fn notify(&mut self, conn: ConnId, event: Event<'_>) {
        if self.host.sockets.conns.visible(conn).is_some() {
            self.dispatch(event);
        }
    }

    fn deliver_mail(&mut self) {
        for _ in 0..MAIL_PER_TURN {
            if !self.has_mail || self.pending_swap.is_some() {
                return;
            }
            match self.event_loop.mail.try_recv() {
                Ok(mail) => self.handle_mail(mail),
                Err(_) => self.has_mail = false,
            }
        }
    }

    fn handle_mail(&mut self, mail: Mail) {
        match mail {
            Mail::Accepted(accepted) => {
                let open = accepted.open;
                match self.host.sockets.adopt(accepted, &self.host.plan.tls) {
                    Ok(conn) => self.notify(conn, Event::Accepted { conn, open }),
                    Err(error) => warn!("cannot take a new connection: {error}"),
                }
            }
            Mail::Resolved { conn, addresses } => self.host.sockets.resolved(conn, addresses),
            Mail::Posted { from, bytes } => {
                self.host.sockets.handle().post_received(&bytes);
                self.dispatch(Event::Message { from, bytes: bytes.as_slice().into() });
            }
            Mail::Answer { token, result } => {
                let (ok, bytes) = (result.is_ok(), result.unwrap_or_else(String::into_bytes));
                self.dispatch(Event::Answer { token, ok, bytes: bytes.as_slice().into() });
            }
            Mail::Swap(order) => self.pending_swap = Some(order),
            Mail::Stop => {
                self.host.stopping = true;
                for conn in self.host.accepted() {
                    self.host.set_reading(conn, false);
                }
                self.dispatch(Event::Stopping);
            }
        }
    }

    /// Hands an event to the logic, and contains a panic.
    fn dispatch(&mut self, event: Event<'_>) -> usize {
        if self.instance.is_none() {
            self.restart();
        }
        if let Some(instance) = &mut self.instance {
            match instance.handle(&mut self.host, event) {
                Ok(consumed) => return consumed,
                Err(message) => {
                    self.host.report_panic(&message);
                    self.abandon_work();
                }
            }
        }
        // Nobody handled the event, so its connection cannot go on. It may also be the cause.
        if let Event::Accepted { conn, .. }
        | Event::Data { conn, .. }
        | Event::InputEnded { conn }
        | Event::Drained { conn } = event
        {
            self.host.sockets.remove(conn);
        }
        0
    }

    /// Drops the instance with all that only it could make sense of.
    fn abandon_work(&mut self) {
        self.instance = None;
        let sockets = &mut self.host.sockets;
        let lost = |conn: &conn::Conn| conn.is_visible() && (conn.busy || !conn.is_accepted());
        for id in sockets.conns.ids_where(lost) {
            sockets.remove(id);
        }
        self.host.held.release_all(&mut sockets.pool);
        self.host.timers = Default::default();
    }

    fn restart(&mut self) {
        let now_us = self.host.sockets.now_us;
        if now_us < self.next_restart_us {
            return;
        }
        let started = self.host.plan.start(self.host.process.placement(self.host.index));
        let serving = started.and_then(|mut instance| {
            instance.handle(&mut self.host, Event::Started).map(|_| instance)
        });
        match serving {
            Ok(instance) => self.instance = Some(instance),
            Err(message) => {
                self.host.report_panic(&format!("a new instance failed to start: {message}"));
                self.abandon_work();
                self.next_restart_us = now_us + RESTART_EVERY_US;
            }
        }
    }

    fn swap(&mut self, order: SwapOrder) {
        let SwapOrder { plan, mut instance, force, barrier, reports } = order;
        if barrier.is_decided() {
            return;
        }
        let began = Instant::now();
        let handed_over = self.hand_over(&mut instance);
        barrier.vote(if force { Ok(()) } else { handed_over.clone() });
        let mut retired = Some(instance);
        if barrier.verdict().is_ok() {
            self.host.plan = plan;
            self.host.sockets.now_us = self.host.process.now_us();
            self.next_restart_us = 0;
            if let Err(cause) = handed_over {
                error!("{}; closing the connections that have work in flight", printable(&cause));
                self.abandon_work();
                self.restart();
            } else {
                std::mem::swap(&mut self.instance, &mut retired);
                self.dispatch(Event::Started);
            }
            if self.host.stopping {
                self.dispatch(Event::Stopping);
            }
        }
        let _ = reports.send(SwapReport { pause: began.elapsed(), _retired: retired });
    }

    fn hand_over(&self, to: &mut Instance) -> Result<(), String> {
        let Some(from) = &self.instance else { return Ok(()) };
        let worker = self.host.index;
        let parked = from.park().map_err(|cause| {
            let way_out = "--force on the command line goes on without the work in flight";
            format!("park failed on worker {worker}: {cause}; {way_out}")
        })?;
        to.resume(&parked).map_err(|cause| format!("resume failed on worker {worker}: {cause}"))
    }
}
