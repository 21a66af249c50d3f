//! The simulator.

use std::{cell::RefCell, collections::VecDeque, net::SocketAddr, rc::Rc};

use relaygrid_sim::{
    Bytes, ChannelId, ChannelSpec, Config, Datagram, Event, Host, Identity, Network, PublishError,
    Sim, Stats,
};

use crate::{Member, PATIENCE, Shell};

/// One simulation, in which a member that is dropped crashes.
pub struct Simulated(Rc<RefCell<Sim>>);

impl Default for Simulated {
    fn default() -> Self {
        Self(Rc::new(RefCell::new(Sim::new(1, Network::default()))))
    }
}

impl Shell for Simulated {
    fn start(&self, identity: Identity, spec: ChannelSpec) -> Box<dyn Member> {
        let mut sim = self.0.borrow_mut();
        let host = sim.add_host_with(identity, Config::default());
        let channel = sim.join(host, spec).expect("a valid channel");
        Box::new(Simulant { sim: self.0.clone(), host, channel, events: VecDeque::new() })
    }

    fn inject(&self, to: SocketAddr, bytes: &[u8]) {
        let at = self.0.borrow().now();
        self.0.borrow_mut().inject(Datagram {
            at,
            from: (to.ip(), 9).into(),
            to,
            bytes: bytes.to_vec(),
        });
    }
}

struct Simulant {
    sim: Rc<RefCell<Sim>>,
    host: Host,
    channel: ChannelId,
    events: VecDeque<Event>,
}

impl Member for Simulant {
    fn addr(&self) -> SocketAddr {
        self.sim.borrow().addr(self.host)
    }

    fn stats(&self) -> Stats {
        self.sim.borrow().node(self.host).stats()
    }

    fn publish(&mut self, payload: Bytes) -> Result<u64, PublishError> {
        let mut result = Err(PublishError::NotJoined);
        assert!(self.sim.borrow_mut().run_until(PATIENCE, |sim| {
            result = sim.publish(self.host, self.channel, payload.clone());
            !matches!(result, Err(PublishError::Full(_)))
        }));
        result
    }

    fn publish_latest(&mut self, payload: Bytes) -> Result<(), PublishError> {
        self.sim.borrow_mut().publish_latest(self.host, self.channel, payload)
    }

    fn leave(&mut self) {
        let Self { host, channel, .. } = *self;
        let mut sim = self.sim.borrow_mut();
        assert!(sim.run_until(PATIENCE, |sim| sim.node(host).handed_on(channel)
            == sim.node(host).published(channel)));
        sim.leave(host, channel);
    }

    fn rebind(&mut self) {
        self.sim.borrow_mut().change_address(self.host);
    }

    fn next_event(&mut self) -> Event {
        let _ = self.sim.borrow_mut().run_until(PATIENCE, |sim| {
            self.events.extend(sim.take_events(self.host).into_iter().map(|(_, event)| event));
            !self.events.is_empty()
        });
        self.events.pop_front().expect("an event")
    }
}

impl Drop for Simulant {
    fn drop(&mut self) {
        self.sim.borrow_mut().crash(self.host);
    }
}
