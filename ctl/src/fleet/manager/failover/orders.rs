//! The commands that change a server's role.
//!
//! An order goes over a connection that was opened before etcd confirmed it, and a change of role
//! closes the server's other connections in the same transaction. So what a frozen manager sends
//! when it wakes up does not reach a server that its successor has promoted or demoted.

use anyhow::{Context, Result, bail};

use super::server::Server;
use crate::resp::{Address, Connection, Value};

const CUT_CLIENTS: [&str; 4] = ["CLIENT", "KILL", "TYPE", "normal"];
const CUT_SUBSCRIBERS: [&str; 4] = ["CLIENT", "KILL", "TYPE", "pubsub"];
const PROMOTION: [&[&str]; 2] = [&["REPLICAOF", "NO", "ONE"], &CUT_CLIENTS];

/// Finds out whether the server would take a promotion from this user, and changes nothing.
pub async fn rehearse_promotion(server: &Server) -> Result<()> {
    let rehearse = async { queue(&mut server.dial().await?, &PROMOTION).await };
    rehearse.await.with_context(|| format!("cannot promote {}", server.address))
}

pub async fn promote(server: &Server, confirm: impl Future<Output = Result<()>>) -> Result<()> {
    let outcome = give(server, &PROMOTION, confirm).await;
    outcome.with_context(|| format!("cannot promote {}", server.address))
}

pub async fn make_replica(
    server: &Server,
    primary: &str,
    was_primary: bool,
    confirm: impl Future<Output = Result<()>>,
) -> Result<()> {
    let Address::Tcp { host, port } = Address::parse(primary, 0)? else {
        bail!("{} cannot replicate from {primary}, which is a socket", server.address);
    };
    let port = port.to_string();
    let commands: [&[&str]; 3] = [&["REPLICAOF", &host, &port], &CUT_CLIENTS, &CUT_SUBSCRIBERS];
    let outcome = give(server, &commands[..if was_primary { 3 } else { 1 }], confirm).await;
    outcome.with_context(|| format!("cannot make {} a replica", server.address))
}

async fn give(
    server: &Server,
    commands: &[&[&str]],
    confirm: impl Future<Output = Result<()>>,
) -> Result<()> {
    let mut connection = server.dial().await?;
    queue(&mut connection, commands).await?;
    confirm.await?;
    let replies = connection.call(&["EXEC"]).await?;
    if let Some(error) = replies.items().iter().find(|it| matches!(it, Value::Error(_))) {
        bail!("{}", error.text());
    }
    // So that a restart keeps the role. A server without a config file refuses.
    let _ = connection.call(&["CONFIG", "REWRITE"]).await;
    Ok(())
}

/// Closing the connection discards them.
async fn queue(connection: &mut Connection, commands: &[&[&str]]) -> Result<()> {
    connection.call(&["MULTI"]).await?;
    for command in commands {
        connection.call(command).await?;
    }
    Ok(())
}
