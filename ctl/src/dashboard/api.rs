//! The calls that the page makes. They change together with it, and are no public interface.

use std::sync::Arc;

use axum::body::Bytes;
use axum::extract::{FromRequestParts, Path, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, StatusCode};
use axum::routing::{get, post};
use axum::{Json, Router};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};

use super::guard::{Refusal, header};
use super::history::SPANS;
use super::monitor::{Monitor, Watched};
use super::sessions::Sessions;
use super::view;
use crate::resp::Error;

type Answer = Result<Json<Value>, Refusal>;

pub fn routes(sessions: Arc<Sessions>) -> Router {
    Router::new()
        .route("/api/session", post(log_in).delete(log_out))
        .route("/api/view/{seconds}", get(show))
        .route("/api/view/{seconds}/{proxy}", get(show))
        .route("/api/upgrade", post(upgrade))
        .route("/api/rollback", post(roll_back))
        .with_state(sessions)
}

/// The monitor of a request that has a session.
struct Admin(Arc<Monitor>);

impl FromRequestParts<Arc<Sessions>> for Admin {
    type Rejection = Refusal;

    async fn from_request_parts(head: &mut Parts, all: &Arc<Sessions>) -> Result<Self, Refusal> {
        let ended =
            || Refusal::new(StatusCode::UNAUTHORIZED, "The session has ended. Log in again.");
        all.find(token(&head.headers)).map(Self).ok_or_else(ended)
    }
}

impl Admin {
    fn proxy(&self, id: usize) -> Result<Arc<Watched>, Refusal> {
        self.0
            .proxies()
            .remove(&id)
            .ok_or(Refusal::new(StatusCode::NOT_FOUND, "There is no such proxy."))
    }
}

fn token(headers: &HeaderMap) -> &str {
    header(headers, "authorization").and_then(|it| it.strip_prefix("Bearer ")).unwrap_or_default()
}

/// The parser's own error could quote a password.
fn parse<T: DeserializeOwned>(body: &[u8], fields: &str) -> Result<T, Refusal> {
    let cause = format!("The body must be a JSON object with {fields}.");
    serde_json::from_slice(body).map_err(|_| Refusal(StatusCode::BAD_REQUEST, cause))
}

async fn log_in(State(sessions): State<Arc<Sessions>>, body: Bytes) -> Answer {
    #[derive(Deserialize)]
    struct Login {
        password: String,
    }
    let Login { password } = parse(&body, "a password")?;
    Ok(Json(json!({ "token": sessions.open(password).await? })))
}

async fn log_out(State(sessions): State<Arc<Sessions>>, headers: HeaderMap) -> Json<Value> {
    sessions.close(token(&headers));
    Json(json!({}))
}

#[derive(Deserialize)]
struct Scope {
    seconds: u64,
    proxy: Option<usize>,
}

async fn show(
    admin: Admin,
    State(sessions): State<Arc<Sessions>>,
    Path(scope): Path<Scope>,
) -> Answer {
    let span = SPANS.iter().position(|span| span.seconds == scope.seconds);
    let span = span.ok_or(Refusal::new(StatusCode::NOT_FOUND, "There is no such time span."))?;
    admin.0.follow(&sessions.roster.targets());
    let chosen = match scope.proxy.map(|id| admin.proxy(id)) {
        Some(Ok(proxy)) => vec![proxy],
        // One that has left its fleet gives way to all.
        Some(Err(refusal)) if sessions.roster.pattern.is_none() => return Err(refusal),
        _ => admin.0.proxies().into_values().collect(),
    };
    let mut view = view::of(&admin.0, &chosen, span);
    view["fleet"] = sessions.roster.overview();
    Ok(Json(view))
}

#[derive(Deserialize)]
struct Order {
    proxy: usize,
    /// What the operator saw running.
    generation: u64,
    path: Option<String>,
}

async fn upgrade(admin: Admin, body: Bytes) -> Answer {
    let order: Order = parse(&body, "a proxy, its generation and perhaps a path")?;
    let command: Vec<_> = ["UPGRADE"].into_iter().chain(order.path.as_deref()).collect();
    swap(&admin, &order, &command).await
}

async fn roll_back(admin: Admin, body: Bytes) -> Answer {
    swap(&admin, &parse(&body, "a proxy and its generation")?, &["PROXY", "ROLLBACK"]).await
}

/// A status below 500 means that nothing has changed.
async fn swap(admin: &Admin, order: &Order, command: &[&str]) -> Answer {
    let unchanged = |cause: String| Refusal(StatusCode::CONFLICT, cause);
    let unsent = |error: Error| unchanged(format!("It was not sent: {error}"));
    // On a connection of its own, the proxy checks the password anew and the charts go on.
    let mut connection = admin.proxy(order.proxy)?.connect().await.map_err(unsent)?;
    let info = connection.call(&["INFO", "proxy"]).await.map_err(unsent)?.info();
    // Repeating a colleague's upgrade would use up the one step back.
    if info.get("logic_generation") != Some(&order.generation.to_string()) {
        let seen = order.generation;
        return Err(unchanged(format!("It no longer runs generation {seen}. Look again first.")));
    }
    match connection.swap(command).await {
        Ok(reply) => Ok(Json(reply.to_json())),
        Err(Error::Unreachable(cause)) => {
            Err(Refusal(StatusCode::BAD_GATEWAY, format!("It was sent, but then: {cause}.")))
        }
        Err(Error::Refused(cause) | Error::Denied(cause)) => {
            Err(unchanged(cause.strip_prefix("ERR ").unwrap_or(&cause).into()))
        }
    }
}
