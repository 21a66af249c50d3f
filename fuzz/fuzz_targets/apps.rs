//! A member that sends an application any message, or a changed copy of a real one. The honest members
//! must still finish what they were doing.

#![no_main]

use std::time::Duration;

use arbitrary::Arbitrary;
use relaygrid_sim::{
    apps::{App, Output, auctions::*, feeds::*, files::*},
    *,
};

const STEP: Duration = Duration::from_millis(20);

#[derive(Arbitrary, Debug)]
enum Payload<'a> {
    /// After the application's tag.
    Fresh(&'a [u8]),
    /// One that the vandal has heard, with some bytes replaced.
    Copy { which: u8, at: u8, removed: u8, inserted: &'a [u8] },
}

#[derive(Arbitrary, Debug)]
struct Move<'a> {
    payload: Payload<'a>,
    /// Whom it is sent to directly, or else it is published.
    to: Option<bool>,
    wait: u8,
}

#[derive(Arbitrary, Debug)]
enum Kind {
    Files,
    Feeds,
    Auctions,
}

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

/// Two honest members that run an application, and a vandal in their channel.
struct Stage<A: App> {
    sim: Sim,
    hosts: [Host; 2],
    apps: [A; 2],
    /// What the second has been told.
    told: Vec<A::Event>,
    vandal: Host,
    heard: Vec<Bytes>,
}

impl<A: App> Stage<A> {
    /// `start` is given the first member's address, unless it is starting the first.
    fn new(start: impl Fn(&mut dyn apps::Access, Option<std::net::SocketAddr>) -> A) -> Self {
        let mut sim = Sim::new(1, Network::default().latency(STEP / 4..=STEP / 4));
        let [first, second, vandal] =
            [1, 2, 3].map(|number| sim.add_host_with(key(number), Config::default()));
        let portal = sim.addr(first);
        let founder = start(&mut sim.access(first), None);
        let apps = [founder, start(&mut sim.access(second), Some(portal))];
        Self { sim, hosts: [first, second], apps, told: Vec::new(), vandal, heard: Vec::new() }
    }

    fn admit_vandal(&mut self, spec: ChannelSpec) -> ChannelId {
        let portal = self.sim.addr(self.hosts[0]);
        let channel = self.sim.join(self.vandal, spec.portal(portal)).unwrap();
        self.run(20);
        channel
    }

    fn run(&mut self, steps: u32) {
        for _ in 0..steps {
            self.sim.run_for(STEP);
            self.sim.drive(self.hosts[0], &mut self.apps[0]);
            for output in self.sim.drive(self.hosts[1], &mut self.apps[1]) {
                if let Output::App(event) = output {
                    self.told.push(event);
                }
            }
            for (_, event) in self.sim.take_events(self.vandal) {
                if let Event::Message(Message { payload, .. })
                | Event::Direct(Direct { payload, .. }) = event
                {
                    self.heard.push(payload);
                }
            }
        }
    }

    fn vandalise(&mut self, channel: ChannelId, tag: &[u8], moves: &[Move<'_>]) {
        for Move { payload, to, wait } in moves.iter().take(16) {
            let bytes = match *payload {
                Payload::Fresh(bytes) => [tag, bytes].concat(),
                Payload::Copy { which, at, removed, inserted } => {
                    let Some(real) = self.heard.get(usize::from(which) % self.heard.len().max(1))
                    else {
                        continue;
                    };
                    let (before, rest) = real.split_at(real.len().min(at.into()));
                    [before, inserted, &rest[rest.len().min(removed.into())..]].concat()
                }
            };
            // It may have no room, or no longer be a neighbour.
            _ = match to.map(|second| key(1 + u8::from(second)).peer_id()) {
                Some(peer) => self.sim.send_to(self.vandal, channel, peer, bytes),
                None => self.sim.publish(self.vandal, channel, bytes).map(drop),
            };
            self.run(1 + u32::from(wait % 16));
        }
    }

    fn finish(&mut self, is_done: impl Fn(&Self) -> bool) {
        for _ in 0..600 {
            if is_done(self) {
                return;
            }
            self.run(10);
        }
        panic!("the honest members never finished");
    }
}

fn lobby(portal: Option<std::net::SocketAddr>) -> ChannelSpec {
    ChannelSpec::new("fuzz", "apps").portals(portal)
}

fn files(moves: &[Move<'_>]) {
    let mut stage = Stage::new(|node, portal| {
        Files::join(node, lobby(portal), Memory::new(1 << 20)).unwrap().receive(1 << 16)
    });
    let channel = stage.admit_vandal(lobby(None));
    let send = |stage: &mut Stage<Files<Memory>>, name: &str| {
        let file = stage.apps[0].store().add(name.repeat(100).into_bytes());
        stage.apps[0].publish(name, 100 * name.len() as u64, file).unwrap();
        stage.run(3);
    };
    send(&mut stage, "first");
    stage.vandalise(channel, b"\xffF1", moves);
    send(&mut stage, "second");
    let is_second = |event: &FileEvent<_>| matches!(event, FileEvent::Saved { info, .. } if info.name == "second");
    stage.finish(|stage| stage.told.iter().any(is_second));
}

fn feeds(moves: &[Move<'_>]) {
    // The vandal is a producer too, or nothing that it published would get past its neighbours.
    let plan =
        Plan::new("fuzz").channel(Topic::ROOT, [key(3).peer_id()]).presence(Duration::from_secs(5));
    let feed = plan.sign(&key(1)).unwrap();
    let mut stage = Stage::new(|node, portal| {
        let mut member = FeedMember::new(feed.clone().portals(portal));
        member.subscribe(node, Topic::ROOT).unwrap();
        member
    });
    let (_, invitation) = feed.channels().next().unwrap();
    let channel = stage.admit_vandal(invitation.spec());
    let say = |stage: &mut Stage<FeedMember>, item: &[u8]| {
        let node = &mut stage.sim.access(stage.hosts[0]);
        stage.apps[0].publish(node, &"news".parse().unwrap(), item).unwrap();
    };
    say(&mut stage, b"first");
    stage.run(3);
    stage.vandalise(channel, b"\xffT1", moves);
    say(&mut stage, b"second");
    let is_second = |event: &FeedEvent| matches!(event, FeedEvent::Item(_, item) if item.origin == key(1).peer_id() && item.payload == "second");
    stage.finish(|stage| stage.told.iter().any(is_second));
}

fn auctions(moves: &[Move<'_>]) {
    let mut stage = Stage::new(|node, portal| Auctions::join(node, lobby(portal)).unwrap());
    let channel = stage.admit_vandal(lobby(None));
    let mut listing = Listing::new("a lamp", 10, 1);
    listing.pace = Duration::from_secs(1);
    let id = stage.apps[0].list(&mut stage.sim.access(stage.hosts[0]), listing).unwrap();
    stage.finish(|stage| stage.apps[1].get(id).is_some_and(|auction| auction.phase == Phase::Open));
    stage.apps[1].bid(&mut stage.sim.access(stage.hosts[1]), id, 20).unwrap();
    stage.run(3);
    stage.vandalise(channel, b"\xffA1", moves);
    let is_won = |app: &Auctions| {
        app.get(id).is_some_and(|auction| {
            auction.phase > Phase::Going && auction.high.is_some_and(|bid| bid.amount == 20)
        })
    };
    stage.finish(|stage| stage.apps.iter().all(is_won));
}

libfuzzer_sys::fuzz_target!(|input: (Kind, Vec<Move<'_>>)| {
    match input {
        (Kind::Files, moves) => files(&moves),
        (Kind::Feeds, moves) => feeds(&moves),
        (Kind::Auctions, moves) => auctions(&moves),
    }
});
