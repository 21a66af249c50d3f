//! One host: its node, its application, and the shell that runs them.
//!
//! A machine touches nothing outside itself, so many can run at once.

use std::{collections::BTreeMap, net::SocketAddr};

use relaygrid_core::{ChannelId, Config, Event, Identity, Instant, Node, Route, Status};

use crate::{Datagram, Network, network::Line};

/// What a machine has done, for the simulation to act on.
pub(crate) enum Output {
    Sent(Datagram),
    Read(ChannelId, Event),
    Connected(ChannelId),
}

enum Input {
    /// It has reached the machine's line.
    Arrival(Datagram),
    /// It is through that line.
    Delivery(Datagram),
}

pub(crate) struct Machine {
    pub node: Node,
    pub config: Config,
    pub identity: Identity,
    pub addr: SocketAddr,
    pub is_up: bool,
    pub is_reading: bool,
    /// Each channel, and whether the member has yet connected to it.
    pub channels: Vec<(ChannelId, bool)>,
    pub events: Vec<(ChannelId, Event)>,
    pub wake: Option<Instant>,
    pub up: Line,
    pub down: Line,
    /// By time, and then by a number that keeps those of one time in order.
    inputs: BTreeMap<(Instant, u64), Input>,
    received: u64,
    pub outputs: Vec<(Instant, Output)>,
}

impl Machine {
    pub fn new(
        now: Instant,
        addr: SocketAddr,
        identity: Identity,
        config: Config,
        seed: [u8; 32],
    ) -> Self {
        Self {
            node: Node::new(config.clone(), identity.clone(), seed, now),
            config,
            identity,
            addr,
            is_up: true,
            is_reading: true,
            channels: Vec::new(),
            events: Vec::new(),
            wake: None,
            up: Line::default(),
            down: Line::default(),
            inputs: BTreeMap::new(),
            received: 0,
            outputs: Vec::new(),
        }
    }

    pub fn receive(&mut self, at: Instant, datagram: Datagram, network: &Network) {
        let is_limited = self.down.is_limited(network);
        self.schedule(
            at,
            if is_limited { Input::Arrival(datagram) } else { Input::Delivery(datagram) },
        );
    }

    fn schedule(&mut self, at: Instant, input: Input) {
        self.received += 1;
        self.inputs.insert((at, self.received), input);
    }

    /// When it next has something to do.
    pub fn due(&self) -> Option<Instant> {
        self.inputs.keys().next().map(|&(at, _)| at).into_iter().chain(self.wake).min()
    }

    /// Does everything that is due up to and including `end`.
    pub fn run(&mut self, end: Instant, network: &Network, buffer: &mut Vec<u8>) {
        while let Some(now) = self.due().filter(|&at| at <= end) {
            match self.inputs.first_entry().filter(|next| next.key().0 == now).map(|it| it.remove())
            {
                Some(Input::Arrival(datagram)) => {
                    let through = self.down.pass(now, datagram.bytes.len(), network);
                    through
                        .into_iter()
                        .zip(Some(datagram))
                        .for_each(|(at, it)| self.schedule(at, Input::Delivery(it)));
                    continue;
                }
                Some(Input::Delivery(Datagram { from, to, mut bytes }))
                    if self.is_up && to == self.addr =>
                {
                    self.node.handle_datagram(now, Route::new(from), &mut bytes);
                }
                Some(Input::Delivery(_)) => continue,
                None => self.node.handle_timeout(now),
            }
            self.turn(now, buffer);
        }
    }

    /// What a shell does after any input: read the events, send the datagrams, set the timer.
    fn turn(&mut self, now: Instant, buffer: &mut Vec<u8>) {
        for (channel, has_connected) in self.channels.iter_mut().filter(|(_, has)| !has) {
            *has_connected = self.node.status(*channel).is_some_and(Status::is_connected);
            self.outputs.extend(has_connected.then_some((now, Output::Connected(*channel))));
        }
        while self.is_reading
            && let Some((channel, event)) = self.node.poll_event()
        {
            self.outputs.push((now, Output::Read(channel, event)));
        }
        while let Some(transmit) = self.node.poll_transmit(now, 64, buffer) {
            let (from, to) = (self.addr, transmit.route.remote());
            let datagrams = buffer.chunks(transmit.segment_size).map(|it| Datagram {
                from,
                to,
                bytes: it.to_vec(),
            });
            self.outputs.extend(datagrams.map(|datagram| (now, Output::Sent(datagram))));
        }
        self.wake = self.node.poll_timeout().map(|at| at.max(now));
    }
}
