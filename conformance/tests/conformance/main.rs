//! Every scenario on every shell, what only real sockets and handles can show, and the wire format.

mod addresses;
mod apps;
mod channels;
mod directory;
mod driver;
mod guard;
mod handles;
mod ring;
mod vectors;

use relaygrid_conformance::{PATIENCE, conform, shells::*};

/// The mio thread's futures, on async-std.
#[derive(Clone)]
struct AsyncStd;

impl Executor for AsyncStd {
    fn wait<T>(&self, future: impl Future<Output = T>) -> T {
        async_std::task::block_on(async_std::future::timeout(PATIENCE, future)).expect("in time")
    }
}

conform!(on_tokio, OnExecutor(Tokio::default()));
conform!(on_mio_thread, Blocking);
conform!(on_mio_poll, GameLoop::default());
conform!(on_async_std, OnExecutor(AsyncStd));
conform!(on_sim, Simulated::default());
conform!(
    on_mixed_runtimes,
    Mixed::new(vec![
        Box::new(OnExecutor(Tokio::default())),
        Box::new(Blocking),
        Box::new(OnExecutor(AsyncStd))
    ])
);
