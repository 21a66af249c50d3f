//! A member that says anything to its directory, and to another member. The honest members must stay
//! listed and hear each other, and what the directory saves must open again.

#![no_main]

use std::{collections::BTreeMap, time::Duration};

use arbitrary::Arbitrary;
use relaygrid_sim::{
    apps::listings,
    directory::Directory,
    internals::{
        Lane,
        codec::{Reader, Wire, Writer},
        directory::{Change, DirectoryMessage, Query},
        message::Envelope,
    },
    *,
};

const STEP: Duration = Duration::from_millis(10);

/// Bytes, with something that they would never hit on put in at some place.
#[derive(Arbitrary, Debug)]
struct Spliced<'a> {
    bytes: &'a [u8],
    splices: Vec<(u8, Known)>,
}

#[derive(Arbitrary, Debug)]
enum Known {
    Channel,
    World,
    Peer(u8),
}

#[derive(Arbitrary, Debug)]
enum Move<'a> {
    Any(Spliced<'a>),
    Report(Spliced<'a>),
    Ask(Spliced<'a>),
    /// A posting whose body has the tag of the auctions' listings.
    Post(String, &'a [u8]),
    /// What only a directory may say, to a member.
    Order(Spliced<'a>),
    Wait(u8),
}

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

impl Spliced<'_> {
    fn read<T: Wire>(&self, channel: ChannelId) -> Option<T> {
        let mut bytes = [self.bytes, &[0; 128]].concat();
        for (at, known) in self.splices.iter().take(4) {
            let mut part = Vec::new();
            match *known {
                Known::Channel => part.put(&channel),
                Known::World => part.put(&String::from("fuzz")),
                Known::Peer(number) => part.put(&key(number % 4).peer_id()),
            };
            let at = bytes.len().min(usize::from(*at));
            bytes.splice(at..at, part);
        }
        Reader(&bytes).get().ok()
    }
}

fn ask(query: &Query) -> DirectoryMessage {
    let mut piece = Vec::new();
    piece.put(query);
    DirectoryMessage::Ask { request: 1, total: piece.len(), offset: 0, piece: piece.into() }
}

fn message(step: &Move<'_>, channel: ChannelId) -> Option<DirectoryMessage> {
    Some(match step {
        Move::Any(bytes) => bytes.read(channel)?,
        Move::Report(bytes) => {
            DirectoryMessage::FromMember { channel, message: bytes.read(channel)? }
        }
        Move::Ask(bytes) => ask(&bytes.read(channel)?),
        Move::Post(name, body) => {
            let body = [b"\xffL1", *body].concat().into();
            ask(&Query::Change { change: Change::Post { channel, name: name.clone(), body } })
        }
        Move::Order(bytes) => DirectoryMessage::ToMember { channel, message: bytes.read(channel)? },
        Move::Wait(_) => return None,
    })
}

libfuzzer_sys::fuzz_target!(|moves: Vec<Move<'_>>| {
    let mut sim = Sim::new(1, Network::default().latency(STEP..=STEP));
    let server = sim.add_host_with(key(0), Config::directory());
    let directory = Directory::restore([[0; 0]; 0]).unwrap().vetting(listings::vet);
    sim.call(server, |node, _| node.serve_directory(directory));
    let contact = |sim: &Sim, host| Contact::new(sim.node(host).peer_id(), sim.addr(host));
    let spec = ChannelSpec::new("fuzz", "directory").directory(contact(&sim, server));
    let hosts @ [first, second, rogue] =
        [1, 2, 3].map(|number| sim.add_host_with(key(number), Config::default()));
    for host in hosts {
        sim.join(host, spec.clone()).unwrap();
        sim.run_for(30 * STEP);
    }
    let (channel, mut disk) = (spec.id(), BTreeMap::new());
    sim.disregard(rogue, channel);

    for step in moves.iter().take(32) {
        let to = contact(&sim, if matches!(step, Move::Order(_)) { first } else { server });
        if let Some(message) = message(step, channel) {
            let bytes = Envelope::Directory { message }.encode(Bytes::new()).head.to_vec().into();
            sim.call(rogue, |node, now| {
                let Some(link) = internals::connect(node, now, channel, to) else { return };
                internals::send_bytes(node, now, channel, (link, Lane::Bulk), bytes);
            });
        }
        sim.run_for(STEP * if let Move::Wait(steps) = *step { 4 * u32::from(steps) } else { 3 });
        if let Some(batch) = sim.call(server, |node, _| node.take_unsaved()) {
            for (key, value) in batch.records() {
                match value {
                    Some(value) => disk.insert(key.to_vec(), value.to_vec()),
                    None => disk.remove(key),
                };
            }
            sim.call(server, |node, now| node.confirm_saved(now, batch));
        }
    }

    for host in [first, second] {
        sim.publish(host, channel, "still here").unwrap();
    }
    _ = sim.run_until(Duration::from_secs(60), |sim| sim.audit().missing == 0);
    assert_eq!((sim.audit().check(), sim.audit().owed), (Ok(()), 2));
    let shape = sim.node(server).directory().unwrap().shape(channel).unwrap();
    for number in [1, 2] {
        assert!(shape.members.iter().any(|member| member.peer == key(number).peer_id()));
    }
    Directory::restore(disk.values()).unwrap();
});
