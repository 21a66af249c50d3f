//! A simulation of one channel, in the words that the stories use.

use std::{
    ops::{Deref, DerefMut},
    time::Duration,
};

use relaygrid_sim::*;

pub fn secs(secs: u64) -> Duration {
    Duration::from_secs(secs)
}

pub fn millis(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

pub fn lobby() -> ChannelSpec {
    ChannelSpec::new("test", "lobby")
}

/// The key of the member that joined in this place, from 1.
pub fn identity(number: u16) -> Identity {
    Identity::from_secret(std::array::from_fn(|i| number.to_be_bytes()[i % 2]))
}

/// A simulation that logs what `RELAYGRID_LOG` asks for.
pub fn logged(seed: u64, network: Network) -> Sim {
    if let Ok(filter) = std::env::var("RELAYGRID_LOG") {
        _ = tracing_subscriber::fmt().with_env_filter(filter).with_test_writer().try_init();
    }
    Sim::new(seed, network)
}

pub struct Net {
    sim: Sim,
    pub spec: ChannelSpec,
    pub channel: ChannelId,
    pub config: Config,
    /// In the order in which they joined.
    pub members: Vec<Host>,
    /// Nodes that are in no channel.
    pub portals: Vec<Host>,
    identities: u16,
}

impl Net {
    pub fn new(seed: u64, network: Network, spec: ChannelSpec) -> Self {
        let (sim, channel) = (logged(seed, network), spec.id());
        Self {
            sim,
            spec,
            channel,
            config: Config::default(),
            members: Vec::new(),
            portals: Vec::new(),
            identities: 0,
        }
    }

    pub fn seeded(seed: u64) -> Self {
        Self::new(seed, Network::default(), lobby())
    }

    /// Keeps only the least that a log may, so that little traffic overruns it.
    pub fn with_short_logs(mut self) -> Self {
        self.config = self.config.origin_log_bytes(4 << 20).unwrap();
        self
    }

    /// Has logs keep a message for only so long.
    pub fn with_log_age(mut self, age: Duration) -> Self {
        self.config = self.config.log_age(age).unwrap();
        self
    }

    pub fn with_channel_of(mut self, members: usize) -> Self {
        self.join_through(&[]);
        (1..members).for_each(|_| _ = self.join_through(&[self.members[0]]));
        self.wait("everyone to connect", |net| {
            net.members.iter().all(|&it| net.status(it).is_connected())
        });
        self.run_for(secs(10));
        self
    }

    pub fn add_behind(&mut self, router: Option<Router>) -> Host {
        self.identities += 1;
        self.sim.add_host_behind(router, identity(self.identities), self.config.clone())
    }

    pub fn join_through(&mut self, portals: &[Host]) -> Host {
        let host = self.add_behind(None);
        self.enter(host, portals);
        host
    }

    pub fn enter(&mut self, host: Host, portals: &[Host]) {
        let spec = self.spec.clone().portals(portals.iter().map(|&portal| self.addr(portal)));
        self.sim.join(host, spec).unwrap();
        self.members.retain(|&other| other != host);
        self.members.push(host);
    }

    /// Kills a member, and has it join again at once with the same key.
    pub fn restart_through(&mut self, host: Host, portals: &[Host]) {
        self.sim.restart(host);
        self.enter(host, portals);
    }

    pub fn crash(&mut self, host: Host) {
        self.sim.crash(host);
        self.members.retain(|&other| other != host);
    }

    pub fn leave(&mut self, host: Host) {
        self.sim.leave(host, self.channel);
        self.members.retain(|&other| other != host);
    }

    pub fn status(&self, host: Host) -> Status {
        self.node(host).status(self.channel).unwrap()
    }

    pub fn id(&self, host: Host) -> PeerId {
        self.node(host).peer_id()
    }

    pub fn neighbours(&self, host: Host) -> Vec<Host> {
        let ids = self.node(host).neighbours(self.channel);
        self.members.iter().copied().filter(|&other| ids.contains(&self.id(other))).collect()
    }

    pub fn stats(&self, host: Host) -> ChannelStats {
        self.node(host).channel_stats(self.channel).unwrap()
    }

    /// Publishes, waiting for room.
    pub fn say(&mut self, host: Host, payload: impl Into<Bytes>) {
        self.wait("room to publish", |net| net.node(host).is_writable(net.channel));
        self.sim.publish(host, self.channel, payload).unwrap();
    }

    /// Has `host` publish every 50 ms.
    pub fn chatter(&mut self, host: Host, duration: Duration) {
        for _ in 0..duration.as_millis() / 50 {
            self.say(host, "chatter");
            self.run_for(millis(50));
        }
    }

    pub fn events(&mut self, host: Host) -> Vec<Event> {
        self.take_events(host).into_iter().map(|(_, event)| event).collect()
    }

    pub fn received(&mut self, host: Host) -> Vec<Bytes> {
        let payload = |event| if let Event::Message(it) = event { Some(it.payload) } else { None };
        self.events(host).into_iter().filter_map(payload).collect()
    }

    /// The first and last number of each gap that a host has been told of since the last call.
    pub fn gaps(&mut self, host: Host) -> Vec<(u64, u64)> {
        let numbers =
            |event| if let Event::Gap(gap) = event { Some((gap.first, gap.last)) } else { None };
        self.events(host).into_iter().filter_map(numbers).collect()
    }

    #[track_caller]
    pub fn wait(&mut self, what: &str, condition: impl Fn(&Self) -> bool) {
        let end = self.now() + secs(120);
        while !condition(self) {
            assert!(self.now() < end, "waited in vain for {what}: {:?}", self.audit());
            self.run_for(millis(10));
        }
    }

    /// Waits for one regular graph, and returns how long that took.
    #[track_caller]
    pub fn heal_to(&mut self, degree: usize) -> Duration {
        let started = self.now();
        self.wait("a regular graph", |net| net.graph(net.channel).is_regular(degree));
        self.now() - started
    }

    /// Runs for a while, and returns the members whose neighbours changed meanwhile.
    pub fn disturbed_during(&mut self, run: impl FnOnce(&mut Self)) -> Vec<Host> {
        self.members.clone().into_iter().for_each(|host| _ = self.events(host));
        run(self);
        let mut members = self.members.clone();
        members
            .retain(|&host| self.events(host).iter().any(|it| matches!(it, Event::Neighbours(_))));
        members
    }

    /// Bytes that a host has sent, with IP and UDP headers.
    pub fn bytes_sent(&self, host: Host) -> u64 {
        let stats = self.node(host).stats();
        stats.bytes_sent + 28 * stats.datagrams_sent
    }

    /// Waits until every owed message is delivered or reported.
    #[track_caller]
    pub fn assert_accounted_for(&mut self) -> Audit {
        self.wait("every message", |net| net.audit().missing == 0);
        self.run_for(secs(1));
        let audit = self.audit();
        assert_eq!(audit.check(), Ok(()));
        assert!(audit.delivered > 0);
        for &host in &self.members {
            assert_eq!((self.node(host).stats().violations, self.stats(host).forks), (0, 0));
        }
        audit
    }

    /// The same, and no gap named a message that was within reach.
    #[track_caller]
    pub fn assert_gaps_were_unavoidable(&mut self) -> Audit {
        let audit = self.assert_accounted_for();
        assert_eq!(audit.wrong_gaps, 0);
        audit
    }

    #[track_caller]
    pub fn assert_all_delivered(&mut self) {
        assert_eq!(self.assert_accounted_for().in_gaps, 0);
    }
}

impl Deref for Net {
    type Target = Sim;

    fn deref(&self) -> &Sim {
        &self.sim
    }
}

impl DerefMut for Net {
    fn deref_mut(&mut self) -> &mut Sim {
        &mut self.sim
    }
}
