//! Each shell, behind the one trait.

mod game_loop;
mod handles;
mod simulated;

use std::{cell::Cell, net::Ipv4Addr};

use relaygrid_core::{ChannelSpec, Identity};
use relaygrid_mio::Setup;

pub use self::{
    game_loop::GameLoop,
    handles::{Blocking, Executor, OnExecutor, Tokio},
    simulated::Simulated,
};
use crate::{Member, Shell};

fn on_loopback(identity: Identity) -> Setup {
    Setup::default().identity(identity).listen((Ipv4Addr::LOCALHOST, 0).into())
}

/// Starts each node on the next of several real shells.
pub struct Mixed {
    shells: Vec<Box<dyn Shell>>,
    started: Cell<usize>,
}

impl Mixed {
    /// The shells take turns in this order.
    pub fn new(shells: Vec<Box<dyn Shell>>) -> Self {
        Self { shells, started: Cell::new(0) }
    }
}

impl Shell for Mixed {
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member> {
        let turn = self.started.replace(self.started.get() + 1);
        self.shells[turn % self.shells.len()].start(identity, spec)
    }
}
