//! The `[metrics]` role: `/metrics` and `/health` over HTTP.

use std::convert::Infallible;
use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use holdline_node::control::Client;
use holdline_node::{BoxFuture, Node, Problem, Reply, Role, RoleError, Table};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Response, StatusCode};
use hyper_util::rt::TokioIo;
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::net::TcpListener;
use tokio::task::{AbortHandle, JoinSet};

use crate::{measures, trouble};

/// Further connections wait in the backlog.
const MAX_CONNECTIONS: usize = 16;
const MAX_REQUEST_BYTES: usize = 16 << 10;
const PATIENCE: Duration = Duration::from_secs(10);
const OPEN_METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";
const PLAIN: &str = "text/plain; charset=utf-8";

/// The `[metrics]` table.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq)]
#[serde(deny_unknown_fields, default)]
pub struct Config {
    /// Where to serve. There is no authentication.
    pub listen: SocketAddr,
}

impl Default for Config {
    fn default() -> Self {
        Self { listen: (Ipv4Addr::LOCALHOST, 9730).into() }
    }
}

impl Config {
    /// Any address will do.
    pub fn validate(&self) -> Vec<Problem> {
        Vec::new()
    }
}

/// The running role.
pub struct Endpoint {
    config: Config,
    address: SocketAddr,
    task: AbortHandle,
}

/// Starts to serve what the daemon's own control socket says.
pub async fn start(node: &Node, config: Config) -> Result<Endpoint, RoleError> {
    let listener = TcpListener::bind(config.listen).await;
    let listener = listener.map_err(|error| {
        format!("cannot listen on {}: {error}\n  fix: set another `listen`", config.listen)
    })?;
    let (address, daemon) = (listener.local_addr()?, Client::new(&node.config.run_dir));
    Ok(Endpoint { config, address, task: tokio::spawn(serve(listener, daemon)).abort_handle() })
}

/// Its part of `holdline status`.
pub fn status_text(status: &Value) -> String {
    format!("metrics: http://{}/metrics", crate::plain(&status["metrics"]["listen"]))
}

async fn serve(listener: TcpListener, daemon: Client) {
    let mut connections = JoinSet::new();
    loop {
        while connections.try_join_next().is_some() {}
        if connections.len() >= MAX_CONNECTIONS {
            connections.join_next().await;
        }
        let Ok((stream, _)) = listener.accept().await else {
            tokio::time::sleep(PATIENCE / 100).await;
            continue;
        };
        let daemon = daemon.clone();
        let service = service_fn(move |request| {
            let (daemon, method, path) =
                (daemon.clone(), request.method().clone(), request.uri().path().to_owned());
            async move {
                let (code, kind, text) = answer(&daemon, &method, &path).await;
                let mut response = Response::new(text);
                *response.status_mut() = code;
                response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(kind));
                Ok::<_, Infallible>(response)
            }
        });
        let connection = http1::Builder::new()
            .keep_alive(false)
            .max_buf_size(MAX_REQUEST_BYTES)
            .serve_connection(TokioIo::new(stream), service);
        connections.spawn(tokio::time::timeout(PATIENCE, connection));
    }
}

async fn answer(daemon: &Client, method: &Method, path: &str) -> (StatusCode, &'static str, String) {
    if !["/metrics", "/health"].contains(&path) {
        return (StatusCode::NOT_FOUND, PLAIN, "try /metrics or /health\n".into());
    }
    if ![Method::GET, Method::HEAD].contains(method) {
        return (StatusCode::METHOD_NOT_ALLOWED, PLAIN, "use GET\n".into());
    }
    match daemon.call("status", Value::Null).await {
        Err(error) => (StatusCode::SERVICE_UNAVAILABLE, PLAIN, format!("{error}\n")),
        Ok(status) if path == "/metrics" => {
            (StatusCode::OK, OPEN_METRICS, measures::exposition(status).unwrap_or_default())
        }
        Ok(status) if status["healthy"] == true => (StatusCode::OK, PLAIN, "ok\n".into()),
        Ok(status) => {
            let failures = trouble::of(&status).into_iter().filter(|trouble| trouble.is_failure);
            (StatusCode::SERVICE_UNAVAILABLE, PLAIN, failures.map(|failure| failure.text + "\n").collect())
        }
    }
}

impl Role for Endpoint {
    fn status(&self) -> BoxFuture<'_, Value> {
        Box::pin(async { json!({ "metrics": { "listen": self.address } }) })
    }

    fn request<'a>(&'a self, _: &'a str, _: Value) -> BoxFuture<'a, Option<Reply>> {
        Box::pin(async { None })
    }

    fn reload(&self, table: Table) -> BoxFuture<'_, Result<(), RoleError>> {
        Box::pin(async move {
            if table.parse(Config::validate)? == self.config {
                return Ok(());
            }
            Err(table
                .error(vec![Problem::new("listen", "cannot change in a reload", "restart the daemon")])
                .into())
        })
    }

    fn shutdown(&self) -> BoxFuture<'_, ()> {
        Box::pin(async { self.task.abort() })
    }
}
