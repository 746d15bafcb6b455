//! Replaces dead primaries.

pub async fn run(_: &super::Leader<'_>) {
    std::future::pending().await
}
