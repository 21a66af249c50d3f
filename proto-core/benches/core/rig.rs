//! Nodes joined by function calls, on virtual time. It allocates nothing of its own once it runs.

use std::{net::SocketAddr, time::Duration};

use relaygrid_core::{
    Bytes, ChannelId, ChannelSpec, Config, Event, Identity, Instant, Node, Route,
};

/// Larger datagrams are dropped, so that the figures are those of an ordinary network.
const ETHERNET_DATAGRAM: usize = 1452;

pub struct Rig {
    pub nodes: Vec<Node>,
    pub now: Instant,
    pub channel: ChannelId,
    pub deliveries: u64,
    pub datagrams: u64,
    pub buffer: Vec<u8>,
}

pub fn addr(host: usize) -> SocketAddr {
    ([198, 18, (host >> 8) as u8, host as u8], 4100).into()
}

pub fn spec() -> ChannelSpec {
    ChannelSpec::new("bench", "lobby")
}

impl Rig {
    /// A channel whose trees have settled.
    pub fn of(members: usize) -> Self {
        let (nodes, now, deliveries, datagrams, buffer) = Default::default();
        let mut rig = Self { nodes, now, channel: spec().id(), deliveries, datagrams, buffer };
        for host in 0..members {
            let now = rig.now;
            rig.add().join(now, spec().portals((host > 0).then(|| addr(0)))).unwrap();
            rig.run_for(Duration::from_millis(200));
        }
        rig.run_for(Duration::from_secs(10));
        for _ in 0..10 {
            rig.broadcast(1, &"settle".into(), Duration::from_millis(100));
        }
        rig
    }

    pub fn add(&mut self) -> &mut Node {
        let secret = std::array::from_fn(|at| self.nodes.len().to_le_bytes()[at % 2]);
        self.nodes.push_mut(Node::new(
            Config::default(),
            Identity::from_secret(secret),
            secret,
            self.now,
        ))
    }

    /// Has the first node publish so many messages at once, and then lets some time pass.
    pub fn broadcast(&mut self, count: usize, payload: &Bytes, pause: Duration) {
        for _ in 0..count {
            self.nodes[0].publish(self.channel, payload.clone()).unwrap();
        }
        self.run_for(pause);
    }

    pub fn run_for(&mut self, duration: Duration) {
        let end = self.now + duration;
        loop {
            while let Some(from) = self
                .nodes
                .iter()
                .position(|node| node.wants_to_transmit() || node.has_event(self.channel))
            {
                self.turn(from);
            }
            let Some(next) =
                self.nodes.iter().filter_map(Node::poll_timeout).min().filter(|&at| at <= end)
            else {
                break;
            };
            self.now = self.now.max(next);
            let due = self.nodes.iter_mut().filter(|node| node.poll_timeout() == Some(next));
            for node in due {
                node.handle_timeout(self.now);
            }
        }
        self.now = end;
    }

    pub fn turn(&mut self, from: usize) {
        while let Some((_, event)) = self.nodes[from].poll_event() {
            self.deliveries += u64::from(matches!(event, Event::Message(_) | Event::Latest(_)));
        }
        while let Some(transmit) = self.nodes[from].poll_transmit(self.now, 64, &mut self.buffer) {
            let SocketAddr::V4(to) = transmit.route.remote() else { continue };
            let Some(node) = self.nodes.get_mut((to.ip().to_bits() & 0xffff) as usize) else {
                continue;
            };
            if transmit.segment_size > ETHERNET_DATAGRAM {
                continue;
            }
            for datagram in self.buffer.chunks_mut(transmit.segment_size) {
                node.handle_datagram(self.now, Route::new(addr(from)), datagram);
                self.datagrams += 1;
            }
        }
    }
}
