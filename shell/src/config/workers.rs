//! `workers` and `worker_cpus`.

use anyhow::{Result, bail};
use respool_config::{Source, Spanned};

use crate::system;

pub const MAX_WORKERS: usize = 256;

/// Returns the number of workers, and a CPU for each if they are pinned.
pub fn check(
    flag: Option<u16>,
    source: Source,
    key: Option<Spanned<i64>>,
    cpus: Option<Spanned<Vec<usize>>>,
) -> Result<(usize, Vec<usize>)> {
    let workers = match (flag, key, &cpus) {
        (Some(workers), ..) => workers.into(),
        (_, Some(key), _) if (1..=MAX_WORKERS as i64).contains(key.get_ref()) => {
            key.into_inner() as usize
        }
        (_, Some(key), _) => {
            bail!(source.error_at(key.span(), format!("workers must be 1 to {MAX_WORKERS}")))
        }
        (.., Some(cpus)) => cpus.get_ref().len().clamp(1, MAX_WORKERS),
        _ => std::thread::available_parallelism().map_or(1, usize::from).min(MAX_WORKERS),
    };
    let Some((span, cpus)) = cpus.map(|cpus| (cpus.span(), cpus.into_inner())) else {
        return Ok((workers, Vec::new()));
    };
    if cpus.len() != workers {
        bail!(source.error_at(
            span,
            format!("worker_cpus names {} CPUs for {workers} workers", cpus.len())
        ));
    }
    if let Some(cpu) = cpus.iter().find(|&&cpu| !system::may_run_on(cpu)) {
        bail!(source.error_at(span, format!("this process may not run on CPU {cpu}")));
    }
    Ok((workers, cpus))
}
