//! HTTP connections, and the limits on them.

use std::{
    collections::HashMap,
    net::{IpAddr, SocketAddr},
    sync::{Arc, Mutex, PoisonError},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use axum::{
    Router,
    extract::Request,
    http::{HeaderValue, StatusCode, header},
    response::{IntoResponse, Response},
};
use hyper::{
    body::Incoming,
    server::conn::http1,
    service::{Service, service_fn},
};
use hyper_util::{
    rt::{TokioIo, TokioTimer},
    service::TowerToHyperService,
};
use tokio::{io::AsyncWriteExt, net::TcpListener, sync::Semaphore, time::timeout};

const MAX_CONNECTIONS: usize = 256;
const MAX_HEAD: usize = 16 << 10;
const HEAD_TIME: Duration = Duration::from_secs(10);
/// A client that does not read its answer is then cut off, and one that does connects again.
const CONNECTION_LIFE: Duration = Duration::from_secs(120);
/// An address may make 100 requests a second, and 1,000 at once.
const COST: Duration = Duration::from_millis(10);
const BURST: Duration = Duration::from_secs(10);
const MAX_ADDRESSES: usize = 65_536;

const BUSY: &[u8] = b"HTTP/1.1 503 Service Unavailable\r\nretry-after: 1\r\nconnection: close\r\ncontent-length: 22\r\n\r\nToo many connections.\n";
const POLICY: &str = "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; connect-src 'self'; frame-ancestors 'none'";

/// When each address will have paid for its requests.
#[derive(Default)]
struct Debts(Mutex<HashMap<IpAddr, Instant>>);

impl Debts {
    fn charge(&self, ip: IpAddr) -> bool {
        let (mut debts, now) =
            (self.0.lock().unwrap_or_else(PoisonError::into_inner), Instant::now());
        if debts.len() >= MAX_ADDRESSES {
            debts.clear();
        }
        let paid_at = debts.entry(ip).or_insert(now);
        let is_allowed = *paid_at < now + BURST;
        if is_allowed {
            *paid_at = now.max(*paid_at) + COST;
        }
        is_allowed
    }
}

pub fn start(addr: SocketAddr, router: Router) -> Result<SocketAddr> {
    let listener = std::net::TcpListener::bind(addr)
        .with_context(|| format!("cannot serve the page on {addr}; choose another --http"))?;
    listener.set_nonblocking(true)?;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let (addr, inside) = (listener.local_addr()?, runtime.enter());
    let listener = TcpListener::from_std(listener)?;
    drop(inside);
    std::thread::spawn(move || runtime.block_on(accept(listener, router)));
    Ok(addr)
}

async fn accept(listener: TcpListener, router: Router) {
    let (places, debts) = (Arc::new(Semaphore::new(MAX_CONNECTIONS)), Arc::new(Debts::default()));
    loop {
        let Ok((mut stream, from)) = listener.accept().await else {
            // It has run out of files, or the client has gone.
            tokio::time::sleep(COST).await;
            continue;
        };
        let Ok(place) = places.clone().try_acquire_owned() else {
            _ = timeout(COST, stream.write_all(BUSY)).await;
            continue;
        };
        let (router, debts) = (router.clone(), debts.clone());
        let service =
            service_fn(move |request| respond(router.clone(), debts.charge(from.ip()), request));
        let mut http = http1::Builder::new();
        http.timer(TokioTimer::new()).header_read_timeout(HEAD_TIME).max_buf_size(MAX_HEAD);
        tokio::spawn(async move {
            _ = timeout(CONNECTION_LIFE, http.serve_connection(TokioIo::new(stream), service))
                .await;
            drop(place);
        });
    }
}

async fn respond(
    router: Router,
    is_allowed: bool,
    request: Request<Incoming>,
) -> Result<Response, std::convert::Infallible> {
    let mut response = match is_allowed {
        true => TowerToHyperService::new(router).call(request).await?,
        false => (
            StatusCode::TOO_MANY_REQUESTS,
            [(header::RETRY_AFTER, "1")],
            "Over 100 requests a second.\n",
        )
            .into_response(),
    };
    for (name, value) in [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CACHE_CONTROL, "no-cache"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    Ok(response)
}
