//! A neighbour that has a link, a place in the channel and a key, and sends anything. The two honest
//! members must still hear each other, and blame nobody else.

#![no_main]

use std::time::Duration;

use arbitrary::Arbitrary;
use relaygrid_sim::{
    internals::{
        Lane,
        broadcast::BroadcastMessage,
        bundle::{Content, Header, LatestHeader, Origin, SignedHeader, body_hash},
        codec::{Reader, Wire, Writer},
        guard::{Accusation, ChannelRequest, Grant, GuardMessage, Notice, Signed},
        message::{Envelope, Part},
        ring::{Certificate, Claim, Heading, Id, NameKey, Record, Response, RingMessage},
    },
    *,
};

const RULE: Rule = Rule::new("fuzz", 1)
    .messages(3, |run| run.iter().filter(|it| it.starts_with(b"x")).count() < 2)
    .latest(|value, earlier| earlier.is_none_or(|(it, _)| it.len() <= value.len()));

#[derive(Arbitrary, Debug)]
enum Move<'a> {
    Frames(&'a [u8]),
    Message(u8, &'a [u8]),
    /// After a right envelope, and then with a member's origin put in at some place.
    InChannel(u8, &'a [u8], Option<(u8, u8)>),
    InRing(&'a [u8]),
    /// These are read from the bytes, and signed.
    Bundle {
        skip: u8,
        extra: u8,
        chains: bool,
        messages: Vec<&'a [u8]>,
    },
    Header(u8, &'a [u8]),
    Latest(u8, &'a [u8]),
    Notice(u8, &'a [u8]),
    Certificate(&'a [u8]),
    Wait(u8),
    HonestWord,
    /// A response of the ring for the other honest member, with this many pointers of this size.
    Response(u8, u8),
    /// A legal list with this many peers on it, and a payload of this size.
    List(u16, u16),
}

fn key(number: u8) -> Identity {
    Identity::from_secret([number; 32])
}

fn read<T: Wire>(bytes: &[u8]) -> Option<T> {
    Reader(&[bytes, &[0; 256]].concat()).get().ok()
}

struct Forger {
    channel: ChannelId,
    origins: Vec<Origin>,
    last: Option<Header>,
    time: u64,
}

impl Forger {
    fn sign(&self, header: Header) -> SignedHeader {
        SignedHeader { signature: internals::sign(&key(3), &header.hash(self.channel)), header }
    }

    fn write(&mut self, step: &Move<'_>) -> Option<(u8, Vec<u8>)> {
        let (channel, origin, mut out) = (self.channel, self.origins[2], Vec::new());
        let relay = |message| Envelope::Channel { channel, part: Part::Relay { message } };
        let heading = Heading { token: None, time: self.time };
        let lane = match *step {
            Move::Message(lane, bytes) => return Some((lane, bytes.into())),
            Move::InChannel(lane, bytes, splice) => {
                let (whose, at) = splice
                    .map_or((None, 0), |(n, at)| (self.origins.get(usize::from(n % 3)), at.into()));
                let (before, after) = bytes.split_at(bytes.len().min(at));
                out.put(&1u8).put(&channel).bytes(before);
                whose.into_iter().for_each(|origin| _ = out.put(origin));
                out.bytes(after);
                lane
            }
            Move::InRing(bytes) => {
                out.put(&2u8).put(&heading).bytes(bytes);
                0
            }
            Move::Bundle { skip, extra, chains, ref messages } => {
                let mut body = Vec::new();
                messages.iter().for_each(|it| body.put(&it.len()).bytes(it));
                let last = self.last.as_ref().filter(|_| chains);
                let header = Header {
                    origin,
                    index: last.map_or(0, |it| it.index + 1) + u64::from(skip / 240),
                    first: last.map_or(1, Header::untouched) + u64::from(extra / 240),
                    content: Content::Whole { count: messages.len() },
                    body_hash: body_hash(&body),
                    previous: last.map(|it| it.hash(channel)).unwrap_or_default(),
                };
                self.last = Some(header.clone());
                out.put(&relay(BroadcastMessage::Bundle { hops: 1, header: self.sign(header) }))
                    .bytes(&body);
                1
            }
            Move::Header(kind, bytes) => {
                let header = self.sign(Header { origin, ..read(&[&[0; 40], bytes].concat())? });
                out.put(&relay(if kind % 2 == 0 {
                    BroadcastMessage::Skip { header }
                } else {
                    BroadcastMessage::Header { header }
                }));
                1
            }
            Move::Latest(seq, payload) => {
                let header = LatestHeader { origin, seq: seq.into() };
                let signature = internals::sign(&key(3), &header.hash(channel, payload));
                out.put(&relay(BroadcastMessage::Latest { hops: 1, header, signature }))
                    .bytes(payload);
                2
            }
            Move::Notice(kind, bytes) => {
                let (me, other, bytes) = (
                    origin.peer,
                    self.origins[usize::from(kind / 3 % 3)],
                    [&[0; 40], bytes].concat(),
                );
                let notice = match kind % 3 {
                    0 => Notice::Alert {
                        accusation: Signed::new(
                            channel,
                            Accusation {
                                witness: me,
                                accused: other.peer,
                                ..read(&[&[0; 24], &bytes[..]].concat())?
                            },
                            &key(3),
                        )
                        .into(),
                    },
                    1 => Notice::Grant {
                        grant: Signed::new(
                            channel,
                            Grant {
                                moderator: me,
                                origin: other,
                                ..read(&[&[0; 32], &bytes[..]].concat())?
                            },
                            &key(3),
                        )
                        .into(),
                    },
                    _ => Notice::Request {
                        request: Signed::new(
                            channel,
                            ChannelRequest { origin, ..read(&bytes)? },
                            &key(3),
                        )
                        .into(),
                    },
                };
                out.put(&Envelope::Channel {
                    channel,
                    part: Part::Guard { message: GuardMessage::Notice { notice } },
                });
                0
            }
            Move::Certificate(bytes) => {
                let claim: Claim = read(&[&[0; 65], bytes].concat())?;
                let (peer, issued, expires) =
                    (origin.peer, self.time + claim.issued, self.time + claim.expires);
                let claim = Claim { name: NameKey::Peer { peer }, peer, issued, expires, ..claim };
                let certificate: Certificate = internals::certify(&key(3), claim);
                let message = match certificate.claim.routes {
                    true => {
                        RingMessage::Flood { certificate: certificate.into(), flooded: Vec::new() }
                    }
                    false => RingMessage::Lodge { certificates: vec![certificate] },
                };
                out.put(&Envelope::Ring { heading, message });
                0
            }
            Move::Response(count, size) => {
                let (signer, value) = (origin.peer, vec![0; usize::from(size) % 129].into());
                let (issued, expires) = (self.time, self.time + 3_600_000);
                let record = Record { key: Id([0; 32]), signer, issued, expires, value };
                let response = Response {
                    query: 0,
                    best: None,
                    pointers: vec![
                        internals::sign_pointer(&key(3), record);
                        usize::from(count) % 65
                    ],
                    is_sure: true,
                    hops: 0,
                    relays: vec![self.origins[1].peer, self.origins[0].peer],
                };
                out.put(&Envelope::Ring {
                    heading,
                    message: RingMessage::Response { response: response.into() },
                });
                1
            }
            Move::Frames(_) | Move::Wait(_) | Move::HonestWord | Move::List(..) => return None,
        };
        Some((lane, out))
    }
}

libfuzzer_sys::fuzz_target!(|moves: Vec<Move<'_>>| {
    let delay = Duration::from_millis(10);
    let (mut sim, mut terms) =
        (Sim::new(1, Network::default().latency(delay..=delay)), Terms::default());
    (terms.has_spectators, terms.quorum) = (true, 2);
    terms.participants.insert(key(2).peer_id());
    terms.moderators.insert(key(3).peer_id());
    let spec = ChannelSpec::new("fuzz", "neighbour").owned(&key(1), terms).unwrap().rule(RULE);
    let (hosts, channel) =
        ([1, 2, 3].map(|n| sim.add_host_with(key(n), Config::default())), spec.id());
    for host in hosts {
        sim.join(host, spec.clone().portals((host != hosts[0]).then(|| sim.addr(hosts[0]))))
            .unwrap();
        sim.run_for(20 * delay);
    }
    let [victim, _, rogue] = hosts;
    sim.disregard(rogue, channel);
    let origin = |host| Origin {
        peer: sim.node(host).peer_id(),
        epoch: sim.node(host).epoch(channel).unwrap(),
    };
    let mut forger = Forger {
        channel,
        origins: hosts.map(origin).into(),
        last: None,
        time: sim.wall_time().as_millis() as u64,
    };
    let contact = Contact::new(key(1).peer_id(), sim.addr(victim));
    for step in moves.iter().take(32) {
        let message = forger.write(step);
        sim.call(rogue, |node, now| {
            let Some(link) = internals::connect(node, now, channel, contact) else { return };
            if let Some((lane, bytes)) = message.filter(|it| !it.1.is_empty()) {
                let lane = [Lane::Control, Lane::Bulk, Lane::Unreliable][usize::from(lane % 3)];
                internals::send_bytes(node, now, channel, (link, lane), bytes.into());
            } else if let Move::Frames(frames) = step {
                internals::send_frames(node, now, channel, link, frames);
            }
        });
        if let Move::HonestWord = step {
            sim.publish(victim, channel, "honest").unwrap();
        }
        if let Move::List(count, size) = *step {
            let peer = |number: u16| {
                PeerId::from_bytes(std::array::from_fn(|at| number.to_be_bytes()[at % 2]))
            };
            let list: Vec<_> = (0..count).map(peer).take(MAX_LIST_LEN).collect();
            let payload = vec![0; usize::from(size).min(MAX_SPLIT_PAYLOAD)];
            _ = sim.ring(victim).join();
            _ = sim.ring(rogue).join();
            // It is refused until the two have found their places.
            _ = sim.ring(rogue).send_to_all(&list, payload, Splitting::default());
        }
        sim.run_for(delay * if let Move::Wait(ticks) = *step { 4 * u32::from(ticks) } else { 2 });
    }
    hosts[..2].iter().for_each(|&host| _ = sim.publish(host, channel, "still here").unwrap());
    _ = sim.run_until(Duration::from_secs(60), |sim| sim.audit().missing == 0);
    assert_eq!(sim.node(hosts[1]).stats().violations, 0);
    assert_eq!((sim.audit().check(), sim.audit().in_gaps), (Ok(()), 0));
});
