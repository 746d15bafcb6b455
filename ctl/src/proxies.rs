//! The admin's connections to the proxies.

use std::collections::HashMap;
use std::io::{IsTerminal, stderr, stdin};
use std::sync::Arc;

use anyhow::{Context, Result};
use serde_json::{Value as Json, json};
use tokio::sync::Semaphore;

use crate::exit::Exit;
use crate::resp::{Connection, Error, Target};
use crate::{output, targets};

/// Connections being made, or questions under way, at one time.
const MAX_AT_ONCE: usize = 64;

pub struct Proxies {
    pub targets: Vec<Target>,
    password: Option<Arc<[u8]>>,
}

/// What came of something on one proxy.
pub struct Answer<T> {
    pub proxy: String,
    pub result: Result<T, Error>,
}

impl Proxies {
    pub fn named_by(flags: &targets::Flags) -> Result<Self> {
        Ok(Self { targets: flags.resolve()?, password: flags.password()?.map(Arc::from) })
    }

    /// Logs in to all. If that takes a password and none was given, asks for it at the terminal.
    async fn connect(&mut self) -> Result<Vec<Answer<Connection>>> {
        let connections = self.connect_as_is().await;
        let denied = connections.iter().any(|it| matches!(it.result, Err(Error::Denied(_))));
        if !denied || self.password.is_some() || !stdin().is_terminal() || !stderr().is_terminal() {
            return Ok(connections);
        }
        let typed = rpassword::prompt_password("Admin password: ");
        self.password = Some(typed.context("cannot read the password")?.as_bytes().into());
        Ok(self.connect_as_is().await)
    }

    async fn connect_as_is(&self) -> Vec<Answer<Connection>> {
        let connect = |target: &Target| {
            let (proxy, login) = (target.to_string(), self.log_in(target));
            async move { Answer { proxy, result: login.await } }
        };
        side_by_side(self.targets.iter().map(connect)).await
    }

    pub fn log_in(
        &self,
        target: &Target,
    ) -> impl Future<Output = Result<Connection, Error>> + use<> {
        let (target, password) = (target.clone(), self.password.clone());
        async move {
            target.connect(password.as_deref()).await.map_err(|error| match error {
                Error::Denied(cause) if password.is_none() => Error::Denied(format!(
                    "{cause}; give the admin password with --password-file, RESPOOL_PASSWORD or --config"
                )),
                other => other,
            })
        }
    }

    /// Puts a question to all at once. The answers are in the order of the proxies.
    pub async fn ask<T, F>(&mut self, question: impl Fn(Connection) -> F) -> Result<Vec<Answer<T>>>
    where
        T: Send + 'static,
        F: Future<Output = Result<T, Error>> + Send + 'static,
    {
        let ask = |Answer { proxy, result }: Answer<Connection>| {
            let asking = result.map(&question);
            async move { Answer { proxy, result: async { asking?.await }.await } }
        };
        Ok(side_by_side(self.connect().await?.into_iter().map(ask)).await)
    }

    /// Logs in to all, and drops each address that leads to the same process as an earlier one.
    /// Upgrading a proxy twice would use up its one step back.
    pub async fn visit_each_once(&mut self) -> Result<Vec<Answer<()>>> {
        let several = self.targets.len() > 1;
        let identify = |to| async move { Ok(if several { identity(to).await } else { None }) };
        let answers = self.ask(identify).await?;
        let (mut names, mut visits) = (HashMap::new(), Vec::new());
        let targets = std::mem::take(&mut self.targets);
        for (target, Answer { proxy, result }) in targets.into_iter().zip(answers) {
            if let Ok(Some(identity)) = &result {
                let first = names.entry(identity.clone()).or_insert_with(|| proxy.clone());
                if *first != proxy {
                    output::remark("note", format!("{proxy} is the same proxy as {first}"));
                    continue;
                }
            }
            self.targets.push(target);
            visits.push(Answer { proxy, result: result.map(drop) });
        }
        Ok(visits)
    }
}

/// `None` is no failure, since logic that cannot answer this may still be rolled back.
async fn identity(mut connection: Connection) -> Option<Vec<String>> {
    let mut info = connection.call(&["INFO", "proxy"]).await.ok()?.info();
    ["hostname", "process_id", "start_time_us"].iter().map(|field| info.remove(*field)).collect()
}

/// Runs jobs at the same time, and returns their results in order.
pub async fn side_by_side<T: Send + 'static>(
    jobs: impl Iterator<Item = impl Future<Output = T> + Send + 'static>,
) -> Vec<T> {
    let places = Arc::new(Semaphore::new(MAX_AT_ONCE));
    let spawn = |job| {
        let places = places.clone();
        tokio::spawn(async move {
            let _place = places.acquire().await;
            job.await
        })
    };
    let mut results = Vec::new();
    for task in jobs.map(spawn).collect::<Vec<_>>() {
        results.push(task.await.unwrap_or_else(|it| std::panic::resume_unwind(it.into_panic())));
    }
    results
}

/// Names each proxy that failed, on standard error.
pub fn report_failures<T>(answers: &[Answer<T>]) -> Exit {
    let mut exit = Exit::Done;
    for Answer { proxy, result } in answers {
        if let Err(error) = result {
            output::complain(format!("{proxy}: {error}"));
            exit = exit.max(error.into());
        }
    }
    exit
}

/// `{proxy, result}` or `{proxy, error}` for each.
pub fn to_json(answers: &[Answer<Json>]) -> Json {
    let one = |Answer { proxy, result }: &Answer<Json>| match result {
        Ok(result) => json!({ "proxy": proxy, "result": result }),
        Err(error) => json!({ "proxy": proxy, "error": error.to_string() }),
    };
    answers.iter().map(one).collect()
}
