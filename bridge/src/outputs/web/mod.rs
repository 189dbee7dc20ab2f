//! The HTTP API and the console.

mod budget;
mod client;
mod commands;
mod console;
mod devices;
mod guard;
mod history;
mod login;
mod metrics;
mod outputs;
mod points;
mod proxy;
mod reply;
mod settings;
mod stream;
mod trace;

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use axum::extract::ConnectInfo;
use axum::http::{HeaderValue, StatusCode, header};
use axum::response::Response;
use axum::routing::{MethodRouter, get, post};
use axum::{Extension, Router, middleware};
use futures_util::FutureExt;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpListener;

pub use settings::{PORT, Settings};

use super::{Context, Output, Startup, mqtt};
use crate::hub::Device;
use crate::net::{self, Acceptor, Address};
use client::Client;
use reply::Problem;

/// For the head of a request, and so also for an idle connection.
const HEAD_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_HEAD_BYTES: usize = 32 << 10;
const POLICY: &str =
    "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'; base-uri 'none'; form-action 'self'";

struct Web {
    context: Context,
    config: Settings,
    /// The MQTT topic prefix, which the console shows.
    prefix: Option<String>,
    sessions: login::Sessions,
    keys: commands::IdempotencyKeys,
    budgets: budget::Budgets,
}

type State = axum::extract::State<Arc<Web>>;

impl Web {
    fn device(&self, name: &str) -> Result<Arc<Device>, Problem> {
        self.context
            .hub
            .device(name)
            .ok_or_else(|| Problem::unknown("there is no such device; /api/devices lists them"))
    }
}

#[async_trait]
impl Output for Settings {
    fn listen_address(&self) -> Option<SocketAddr> {
        Some(self.listener.address)
    }

    fn tls(&self) -> Option<&net::tls::Acceptor> {
        self.listener.tls.as_ref()
    }

    async fn start(&self, startup: &mut Startup) -> Result<(), String> {
        let (socket, address) = net::listen(self.listener.address, "web").await?;
        tracing::info!("web: listening on {address}");
        startup.endpoints.insert("web", Address::of("http", address));
        let mut config = self.clone();
        config.listener.address = address;
        let prefix = startup.outputs.get::<mqtt::Settings>().map(|mqtt| mqtt.prefix.clone());
        startup.tasks.spawn(serve(socket, config, prefix, startup.context.clone()).map(Ok));
        Ok(())
    }
}

async fn serve(socket: TcpListener, config: Settings, prefix: Option<String>, context: Context) {
    let (listener, stop) = (config.listener.clone(), context.stop.clone());
    let socket = Acceptor::new(socket, context.hub.clock());
    let status = context.status_of("web");
    status.set_online();
    let web = Arc::new(Web {
        context,
        config,
        prefix,
        sessions: Default::default(),
        keys: Default::default(),
        budgets: Default::default(),
    });
    let router = routes()
        .into_iter()
        .fold(Router::new(), |router, (path, handlers)| router.route(path, handlers))
        .fallback(async || Problem::unknown("there is no such route; /api/openapi.json lists them"))
        .layer(middleware::from_fn_with_state(web.clone(), budget::limit_replies))
        .layer(middleware::from_fn(guard::refuse_other_origins))
        .layer(middleware::map_response(add_security_headers))
        .with_state(web);
    stop.run_until_cancelled(listener.serve(socket, "web", move |stream, address, peer| {
        let listed = status.add_client(address);
        serve_connection(Client::new(stream, peer), address, router.clone()).map(|()| drop(listed))
    }))
    .await;
}

/// A handler says who may use it by taking a [`guard::Reader`] or a [`guard::Writer`].
fn routes() -> Vec<(&'static str, MethodRouter<Arc<Web>>)> {
    vec![
        ("/", get(console::index)),
        ("/console/{file}", get(console::file)),
        ("/healthz", get(metrics::health)),
        ("/metrics", get(metrics::prometheus)),
        ("/WebUser/{file}", post(commands::upload)),
        ("/api/openapi.json", get(async || reply::json(StatusCode::OK, include_str!("openapi.json").into()))),
        ("/api/session", get(login::session)),
        ("/api/login", post(login::log_in)),
        ("/api/logout", post(login::log_out)),
        ("/api/devices", get(devices::list)),
        ("/api/outputs", get(outputs::list)),
        ("/api/points", get(points::search)),
        ("/api/stream", get(stream::follow)),
        ("/api/{device}/value", get(points::values)),
        ("/api/{device}/value/{*point}", get(points::value)),
        ("/api/{device}/meta", get(points::metas)),
        ("/api/{device}/meta/{*point}", get(points::meta)),
        ("/api/{device}/history/{*point}", get(history::values)),
        ("/api/{device}/event", get(history::events)),
        ("/api/{device}/set/{*point}", post(commands::set)),
        ("/api/{device}/call/{method}", post(commands::call)),
        ("/api/{device}/trace", get(trace::download).post(trace::start).delete(trace::clear)),
    ]
}

async fn serve_connection(client: Client, address: SocketAddr, router: Router) {
    let extensions = (Extension(ConnectInfo(address)), Extension(client.clone()));
    let service = TowerToHyperService::new(tower_layer::Layer::layer(&extensions, router));
    let mut http = hyper::server::conn::http1::Builder::new();
    // Script clients compare header names letter by letter, and some shut their side once the request is out.
    http.title_case_headers(true).half_close(true);
    http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD_BYTES);
    let _ = http.serve_connection(TokioIo::new(client), service).await;
}

async fn add_security_headers(mut response: Response) -> Response {
    let headers = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::REFERRER_POLICY, "same-origin"),
        (header::CACHE_CONTROL, "no-store"),
    ];
    response.headers_mut().extend(headers.map(|(name, value)| (name, HeaderValue::from_static(value))));
    response
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_openapi_document_has_exactly_the_routes() {
        let document: serde_json::Value = serde_json::from_str(include_str!("openapi.json")).unwrap();
        let mut routes: Vec<_> = super::routes().into_iter().map(|(path, _)| path.replace('*', "")).collect();
        let mut documented: Vec<_> = document["paths"].as_object().unwrap().keys().cloned().collect();
        routes.sort();
        documented.sort();
        assert_eq!(documented, routes);
    }
}
