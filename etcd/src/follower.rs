//! A copy of the keys under a prefix, kept current by a watch.

use crate::channel::Answers;
use crate::client::{entry_of, name_of};
use crate::messages::{Range, Watch, WatchFrom, Watched};
use crate::{Client, Error, Result, Snapshot};

pub struct Follower {
    client: Client,
    prefix: String,
    snapshot: Snapshot,
    watch: Option<Answers>,
}

impl Follower {
    pub(crate) fn new(client: Client, prefix: String) -> Self {
        Self { client, prefix, snapshot: Snapshot::default(), watch: None }
    }

    /// Waits for the next change. The first call, and one after an error, reads everything anew and
    /// returns at once. It may be cancelled and called again.
    pub async fn next(&mut self) -> Result<&Snapshot> {
        let outcome = if self.watch.is_some() { self.advance().await } else { self.start().await };
        outcome.inspect_err(|_| self.watch = None).map(|()| &self.snapshot)
    }

    async fn start(&mut self) -> Result<()> {
        let snapshot = self.client.list(&self.prefix).await?;
        let Range { key, end } = Range::under(&self.prefix);
        let watch = Watch { create: Some(WatchFrom { key, end, revision: snapshot.revision + 1 }) };
        let (created, answers) = self.client.call("Watch/Watch", &watch, true).await?;
        check(&created)?;
        (self.snapshot, self.watch) = (snapshot, Some(answers));
        Ok(())
    }

    async fn advance(&mut self) -> Result<()> {
        while let Some(watch) = &mut self.watch {
            let watched: Watched = watch.next().await?;
            check(&watched)?;
            let before = self.snapshot.revision;
            // The events of one transaction always come together.
            for event in watched.events {
                let Some(entry) = event.entry else { continue };
                self.snapshot.revision = entry.mod_revision;
                let name = name_of(&entry, &self.prefix);
                match event.is_deletion {
                    true => self.snapshot.entries.remove(&name),
                    false => self.snapshot.entries.insert(name, entry_of(entry)),
                };
            }
            if self.snapshot.revision != before {
                break;
            }
        }
        Ok(())
    }
}

fn check(watched: &Watched) -> Result<()> {
    match (watched.canceled, watched.cancel_reason.as_str()) {
        (false, _) => Ok(()),
        (true, "") => Err(Error::Unreachable("the watch fell behind a compaction".into())),
        (true, reason) => Err(Error::Refused(reason.into())),
    }
}
