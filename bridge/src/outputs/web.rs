//! The HTTP listener.

use axum::extract::State;
use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use tokio::net::TcpListener;

use super::Context;

pub async fn serve(listener: TcpListener, context: Context) -> Result<(), String> {
    let stop = context.stop.clone();
    let routes = Router::new().route("/healthz", get(health)).with_state(context);
    let served = stop.run_until_cancelled(axum::serve(listener, routes).into_future()).await;
    served.transpose().map(drop).map_err(|error| format!("the web listener failed: {error}"))
}

async fn health(State(context): State<Context>) -> (StatusCode, Json<serde_json::Value>) {
    let journal = context.journal.health();
    let (code, status) =
        if journal.problem.is_none() { (StatusCode::OK, "ok") } else { (StatusCode::SERVICE_UNAVAILABLE, "degraded") };
    (code, Json(serde_json::json!({ "status": status, "journal": journal })))
}
