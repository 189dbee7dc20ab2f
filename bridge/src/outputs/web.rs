//! The HTTP listener.

use axum::routing::get;
use axum::{Json, Router};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

pub async fn serve(listener: TcpListener, stop: CancellationToken) -> Result<(), String> {
    let routes = Router::new().route("/healthz", get(|| async { Json(serde_json::json!({ "status": "ok" })) }));
    let served = stop.run_until_cancelled(axum::serve(listener, routes).into_future()).await;
    served.transpose().map(drop).map_err(|error| format!("the web listener failed: {error}"))
}
