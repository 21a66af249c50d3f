//! The web page, its JSON and its metrics. They only read, and show only what is public.

mod document;
mod drawing;
mod filters;
mod metrics;
mod model;
mod server;

use std::{
    collections::HashMap,
    net::{Ipv4Addr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use askama::Template;
use axum::{
    Router,
    extract::{Path, State},
    http::{StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    routing::get,
};
use relaygrid_tokio::{ChannelId, Node};

use self::{
    document::Document,
    model::{ChannelPage, Model},
};

const HTML: &str = "text/html; charset=utf-8";
const JSON: &str = "application/json";
/// However many watch, the node is asked for each page this often at most.
const FRESH: Duration = Duration::from_millis(250);

struct Site {
    model: Model,
    cache: (Instant, HashMap<String, Document>),
}

type Shared = State<Arc<Mutex<Site>>>;

/// A port alone is one of loopback.
pub fn parse_addr(text: &str) -> Result<SocketAddr> {
    let port = text.trim().trim_start_matches("localhost").trim_start_matches(':').parse();
    let addr =
        port.map(|port: u16| (Ipv4Addr::LOCALHOST, port).into()).or_else(|_| text.trim().parse());
    addr.ok().context("write PORT for loopback, or IP:PORT")
}

/// Serves on a thread of its own until the program ends. `directory` is what commands name the node by.
pub fn serve(addr: SocketAddr, node: Node, directory: String) -> Result<SocketAddr> {
    let site = Site { model: Model::new(node, directory), cache: (Instant::now(), HashMap::new()) };
    let asset =
        |kind, text: &'static str| get(move || async move { ([(CONTENT_TYPE, kind)], text) });
    let router = Router::new()
        .route("/", get(async |site, uri| answer(site, uri, |model| html(&model.overview()))))
        .route("/api", get(async |site, uri| answer(site, uri, |model| json(&model.overview()))))
        .route(
            "/channels/{id}",
            get(async |site, uri, id| answer(site, uri, |model| html(&channel(model, id)?))),
        )
        .route(
            "/api/channels/{id}",
            get(async |site, uri, id| answer(site, uri, |model| json(&channel(model, id)?))),
        )
        .route(
            "/pictures/{channel}/{auction}",
            get(async |site, uri, ids| answer(site, uri, |model| picture(model, ids))),
        )
        .route(
            "/metrics",
            get(async |site, uri| answer(site, uri, |model| Some(metrics::render(model.node())))),
        )
        .route("/page.css", asset("text/css", include_str!("../../../assets/page.css")))
        .route("/page.js", asset("text/javascript", include_str!("../../../assets/page.js")))
        .fallback(async || not_found())
        .with_state(Arc::new(Mutex::new(site)));
    server::start(addr, router)
}

fn not_found() -> Response {
    (StatusCode::NOT_FOUND, "There is no such page, or it is not public.\n").into_response()
}

fn answer(
    State(site): Shared,
    uri: Uri,
    make: impl FnOnce(&mut Model) -> Option<Document>,
) -> Response {
    let Site { model, cache: (since, cache) } =
        &mut *site.lock().unwrap_or_else(PoisonError::into_inner);
    if since.elapsed() > FRESH {
        (*since, *cache) = (Instant::now(), HashMap::new());
    }
    let Some((kind, body)) = cache.get(uri.path()).cloned().or_else(|| make(model)) else {
        return not_found();
    };
    cache.insert(uri.path().into(), (kind, body.clone()));
    ([(CONTENT_TYPE, kind)], body).into_response()
}

fn html(page: &impl Template) -> Option<Document> {
    Some((HTML, page.render().ok()?.into()))
}

fn json(page: &impl serde::Serialize) -> Option<Document> {
    Some((JSON, serde_json::to_vec(page).ok()?.into()))
}

/// Only one spelling of an id is taken, or the others would get past the cache.
fn channel_id(text: &str) -> Option<ChannelId> {
    text.parse().ok().filter(|id: &ChannelId| id.to_string() == text)
}

fn channel(model: &mut Model, Path(id): Path<String>) -> Option<ChannelPage> {
    model.channel(channel_id(&id)?)
}

fn picture(
    model: &mut Model,
    Path((channel, auction)): Path<(String, String)>,
) -> Option<Document> {
    let picture = model.picture(channel_id(&channel)?, auction.parse().ok()?)?;
    Some((picture.media_type(), picture.bytes().clone()))
}
