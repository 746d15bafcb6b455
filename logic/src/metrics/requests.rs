//! A series for each pair of tenant and command that has been used.

use std::sync::atomic::AtomicU64;

use foldhash::HashMap;
use respool_abi::{Placement, Shell};

use super::OTHER;
use super::histogram::{self, Histogram};
use super::table::Table;
use crate::clients::Client;
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::protocol::request::Request;

/// A series' number, which means the same to every generation. Zero is none.
pub type SeriesId = u16;
pub type Row = &'static [AtomicU64; WIDTH];

/// The cells of a row. Those that a fast request touches come first, to share cache lines.
pub const REQUESTS: usize = 0;
pub const REQUEST_BYTES: usize = 1;
pub const REPLY_BYTES: usize = 2;
pub const DURATIONS: usize = 3;
pub const SLOW: usize = DURATIONS + histogram::CELLS;
pub const ERRORS: usize = SLOW + 1;
/// With room for two more codes.
const WIDTH: usize = 40;

/// In the order of their cells.
#[rustfmt::skip]
pub const CODES: [&str; 13] = [
    "other", "ERR", "WRONGTYPE", "NOAUTH", "WRONGPASS", "NOPERM", "RATELIMITED", "OOM",
    "UNAVAILABLE", "UNCERTAIN", "CROSSSLOT", "NOSCRIPT", "EXECABORT",
];

const MAX_PAIRS: usize = 16_384;
/// Of all workers together, which lowers the limit beyond 16 workers.
const MAX_ROWS: usize = 16 * MAX_PAIRS;
const MAX_CACHED_NAMES: usize = 65_536;
const UNKNOWN: &str = "(unknown)";
/// Who a client can be without being a tenant.
const NOT_TENANTS: [&str; 3] = ["default", "admin", "(none)"];

/// The place in [`CODES`] of a reply that is an error.
#[inline]
pub fn error_code(reply: &[u8]) -> Option<u8> {
    #[cold]
    fn find(text: &[u8]) -> u8 {
        let word = text.split(u8::is_ascii_whitespace).next().unwrap_or_default();
        CODES.iter().position(|code| code.as_bytes() == word).unwrap_or(0) as u8
    }
    reply.strip_prefix(b"-").map(find)
}

/// Who a client is, as a small number that only this instance knows.
#[derive(Clone, Copy)]
pub struct User(usize);

impl User {
    /// The client's tenant must have been looked up.
    #[inline]
    pub fn of(cx: &Context, client: &Client) -> Self {
        Self(match client.tenant {
            Some(index) => NOT_TENANTS.len() + index,
            None if client.session.admin => 1,
            None if cx.config.tenants.is_empty() => 0,
            None => 2,
        })
    }

    pub fn name<'a>(self, cx: &Context<'a, '_>) -> &'a str {
        match self.0.checked_sub(NOT_TENANTS.len()) {
            Some(index) => cx.config.tenants.get(index).map_or(OTHER, |tenant| &tenant.name),
            None => NOT_TENANTS[self.0],
        }
    }
}

pub struct Requests {
    table: Table,
    /// By user, then by the command's index, where 0 stands for an unknown command.
    by_index: Vec<Vec<SeriesId>>,
    /// By user and name, for commands that were learned from a backend.
    by_name: HashMap<Box<[u8]>, SeriesId>,
    rows: Vec<Option<Row>>,
}

impl Requests {
    pub fn new(placement: Placement) -> Self {
        let table = Table::new("~metrics/requests", WIDTH, placement);
        Self { table, by_index: Vec::new(), by_name: HashMap::default(), rows: Vec::new() }
    }

    #[inline]
    pub fn row(&mut self, shell: &mut Shell, series: SeriesId) -> Option<Row> {
        match self.rows.get(usize::from(series)) {
            Some(&Some(row)) => Some(row),
            _ if series == 0 => None,
            _ => self.find_row(shell, series.into()),
        }
    }

    #[cold]
    fn find_row(&mut self, shell: &mut Shell, series: usize) -> Option<Row> {
        self.rows.resize(self.rows.len().max(series + 1), None);
        self.rows[series] = self.table.row(shell, series);
        self.rows[series]
    }

    /// The tenant and the command.
    pub fn names(&self, shell: &mut Shell, series: SeriesId) -> Option<(String, String)> {
        let name = self.table.directory.name(shell, series.into())?;
        name.split_once(' ').map(|(tenant, command)| (tenant.into(), command.into()))
    }
}

#[inline]
pub fn series(
    cx: &mut Context,
    user: User,
    command: Option<&Command>,
    request: &Request,
) -> SeriesId {
    let index = match command {
        Some(command) if command.index == 0 => return by_words(cx, user, command, request),
        Some(command) => usize::from(command.index),
        None => 0,
    };
    match cx.metrics.requests.by_index.get(user.0).and_then(|known| known.get(index)) {
        Some(&series @ 1..) => series,
        _ => first_use(cx, user, index, command.map_or(UNKNOWN, |command| command.name)),
    }
}

#[cold]
fn first_use(cx: &mut Context, user: User, index: usize, command: &str) -> SeriesId {
    let series = register(cx, user, command);
    let users = &mut cx.metrics.requests.by_index;
    users.resize_with(users.len().max(user.0 + 1), Vec::new);
    let known = &mut users[user.0];
    known.resize(known.len().max(index + 1), 0);
    known[index] = series;
    series
}

#[cold]
fn by_words(cx: &mut Context, user: User, command: &Command, request: &Request) -> SeriesId {
    let second = command.has(flags::SUBCOMMAND).then(|| [b"|", request.arg(1)]);
    by_name(cx, user, [request.arg(0)].into_iter().chain(second.into_iter().flatten()))
}

/// The series of the command whose name these pieces make.
pub fn by_name<'n>(cx: &mut Context, user: User, name: impl Iterator<Item = &'n [u8]>) -> SeriesId {
    cx.with_buffer(|cx, key| {
        key.extend(user.0.to_le_bytes());
        let start = key.len();
        key.extend(name.flatten().map(u8::to_ascii_lowercase));
        if let Some(&series) = cx.metrics.requests.by_name.get(key.as_slice()) {
            return series;
        }
        let series = register(cx, user, &String::from_utf8_lossy(&key[start..]));
        let cache = &mut cx.metrics.requests.by_name;
        if cache.len() >= MAX_CACHED_NAMES {
            cache.clear();
        }
        cache.insert(key.as_slice().into(), series);
        series
    })
}

/// In a full table a tenant still gets one series for all its further commands.
fn register(cx: &mut Context, user: User, command: &str) -> SeriesId {
    let (tenant, pairs) = (user.name(cx), MAX_PAIRS.min(MAX_ROWS / cx.placement.workers as usize));
    let directory = &cx.metrics.requests.table.directory;
    let choices =
        [(tenant, command, pairs), (tenant, OTHER, pairs + pairs / 4), (OTHER, OTHER, usize::MAX)];
    let number = choices.into_iter().find_map(|(tenant, command, limit)| {
        directory.number(cx.shell, &format!("{tenant} {command}"), limit)
    });
    number.unwrap_or(0) as SeriesId
}

/// What all workers have counted for one series.
pub struct Reading<'a> {
    pub tenant: &'a str,
    pub command: &'a str,
    pub cells: [u64; WIDTH],
}

impl Reading<'_> {
    pub fn errors(&self) -> impl Iterator<Item = (&'static str, u64)> {
        CODES.into_iter().zip(self.cells[ERRORS..].iter().copied()).filter(|&(_, count)| count > 0)
    }
}

/// The series of one tenant, or of all.
pub fn read<'a>(cx: &'a mut Context, only: Option<&str>) -> Vec<Reading<'a>> {
    let all = cx.metrics.requests.table.all(cx.shell).iter();
    all.filter_map(|series| {
        let (tenant, command) = series.name.split_once(' ')?;
        only.is_none_or(|only| only == tenant).then(|| Reading {
            tenant,
            command,
            cells: series.sum(),
        })
    })
    .collect()
}

#[derive(Clone, Copy, Default)]
pub struct Totals {
    pub requests: u64,
    pub errors: u64,
    pub slow: u64,
    pub request_bytes: u64,
    pub reply_bytes: u64,
    pub durations: Histogram,
}

/// Adds up the readings that have the same name, and sorts by it.
pub fn group<'a>(
    readings: &[Reading<'a>],
    name: impl Fn(&Reading<'a>) -> &'a str,
) -> Vec<(&'a str, Totals)> {
    let mut groups = HashMap::<_, Totals>::default();
    for reading @ Reading { cells, .. } in readings {
        let totals = groups.entry(name(reading)).or_default();
        totals.requests += cells[REQUESTS];
        totals.errors += cells[ERRORS..].iter().sum::<u64>();
        totals.slow += cells[SLOW];
        totals.request_bytes += cells[REQUEST_BYTES];
        totals.reply_bytes += cells[REPLY_BYTES];
        totals.durations.add(&cells[DURATIONS..]);
    }
    let mut groups: Vec<_> = groups.into_iter().collect();
    groups.sort_unstable_by_key(|&(name, _)| name);
    groups
}
