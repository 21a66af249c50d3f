//! The ring as a DNS zone, for a gateway: queries in, and answers out.
//!
//! | Name | Records |
//! | --- | --- |
//! | the zone | SOA, NS |
//! | `NAME`, a friendly name or a peer id | A, AAAA, SRV |
//! | `_service._udp.NAME` | SRV |
//! | `_seed`, a node at random | A, AAAA, SRV |
//! | `_ns`, the gateway, unless it has another name | A, AAAA |

use alloc::{boxed::Box, string::ToString, vec::Vec};
use core::{
    net::{IpAddr, SocketAddr},
    time::Duration,
};

use hickory_proto::{
    op::{Edns, Message, MessageType, OpCode, Query, ResponseCode},
    rr::{
        DNSClass, Label, Name as DnsName, RData, Record, RecordType,
        rdata::{NS, SOA, SRV},
    },
    serialize::binary::{BinDecodable, BinDecoder},
};
use thiserror::Error;
use tracing::debug;

use super::{name::Name, types::Instance};
use crate::model::error::RingError;

/// How many instances of a name an answer should hold.
pub const MAX_INSTANCES: usize = 64;
/// Longer than any honest query.
pub const MAX_QUERY: usize = 1232;
const LONGEST_TTL: u32 = 600;
/// For what may change at any moment: an absent name, or a random node.
const SHORT_TTL: u32 = 5;
const HEADER_LEN: usize = 12;
/// The bit of a header's third byte that marks a response.
const RESPONSE_FLAG: u8 = 0x80;
/// How often a query for a seed is sent before the server counts as silent.
const SEED_ATTEMPTS: usize = 3;

/// A text is not a domain name that leaves room for a peer id under it.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error(
    "a zone or a server is named by a domain name of up to 180 characters, such as `p2p.example.org`"
)]
#[non_exhaustive]
pub struct ZoneError;

/// A DNS zone whose names are those of the ring.
#[derive(Clone, Debug)]
pub struct Zone {
    apex: DnsName,
    server: DnsName,
    addr: Option<IpAddr>,
}

/// What to do with a query.
#[derive(Debug)]
pub enum Step {
    /// Send nothing.
    Drop,
    /// Send this.
    Reply(Vec<u8>),
    /// Resolve the name, and then send the question's [answer](Question::answer).
    Resolve(Box<Question>),
}

/// A query that needs the ring.
#[derive(Debug)]
pub struct Question {
    zone: Zone,
    reply: Message,
    /// How many bytes the reply may have.
    limit: usize,
    name: Option<Name>,
    /// How many labels stand before the name: 1 for `_udp.NAME`, and 2 for `_service._udp.NAME`.
    depth: usize,
}

/// The label under the zone is neither a name in the ring nor `_seed`.
struct NotAName;

fn parse_domain(text: &str) -> Result<DnsName, ZoneError> {
    let mut name = DnsName::from_utf8(text.trim()).map_err(|_| ZoneError)?;
    if !(2..=180).contains(&name.len()) || name.is_root() {
        return Err(ZoneError);
    }
    name.set_fqdn(true);
    Ok(name)
}

fn address_record(name: &DnsName, ttl: u32, ip: IpAddr) -> Record {
    Record::from_rdata(name.clone(), ttl, RData::from(ip))
}

fn push_unique(records: &mut Vec<Record>, record: Record) {
    if !records.contains(&record) {
        records.push(record);
    }
}

fn our_edns(dnssec_ok: bool) -> Edns {
    let mut edns = Edns::new();
    edns.set_max_payload(MAX_QUERY as u16).set_dnssec_ok(dnssec_ok);
    edns
}

/// Whether a query that cannot be read as a whole has an OPT record, if it can be read that far.
fn has_opt(query: &[u8]) -> Option<bool> {
    let mut decoder = BinDecoder::new(query);
    let header = decoder.read_slice(HEADER_LEN).ok()?.unverified();
    let count = |at: usize| usize::from(u16::from_be_bytes([header[at], header[at + 1]]));
    let questions = count(4);
    let records = count(6) + count(8) + count(10);
    for _ in 0..questions {
        Query::read(&mut decoder).ok()?;
    }
    for _ in 0..records {
        DnsName::read(&mut decoder).ok()?;
        if RecordType::read(&mut decoder).ok()? == RecordType::OPT {
            return Some(true);
        }
        let _class_and_ttl = decoder.read_slice(6).ok()?;
        let len = decoder.read_u16().ok()?.unverified();
        decoder.read_slice(len.into()).ok()?;
    }
    Some(false)
}

impl Zone {
    /// The zone `suffix`. `addr` is the gateway's own, if it has one that others can use.
    pub fn new(suffix: &str, addr: Option<IpAddr>) -> Result<Self, ZoneError> {
        let apex = parse_domain(suffix)?;
        Ok(Self { server: apex.prepend_label("_ns").map_err(|_| ZoneError)?, apex, addr })
    }

    /// The name by which the parent zone delegates to this gateway, for the NS and SOA records.
    pub fn server(self, name: &str) -> Result<Self, ZoneError> {
        Ok(Self { server: parse_domain(name)?, ..self })
    }

    fn soa(&self) -> Record {
        let soa =
            SOA::new(self.server.clone(), self.server.clone(), 1, 3600, 600, 86_400, SHORT_TTL);
        Record::from_rdata(self.apex.clone(), SHORT_TTL, RData::SOA(soa))
    }

    /// Reads a query. Over TCP, an answer may be of any size.
    pub fn ask(&self, query: &[u8], over_tcp: bool) -> Step {
        let Some([id_high, id_low, flags, ..]) = query.first_chunk::<HEADER_LEN>().copied() else {
            debug!(len = query.len(), "dropped a DNS query: it has no header");
            return Step::Drop;
        };
        if flags & RESPONSE_FLAG != 0 {
            // Answering an answer could start a loop.
            debug!("dropped a DNS query: it is a response");
            return Step::Drop;
        }
        if query.len() > MAX_QUERY {
            debug!(len = query.len(), "dropped a DNS query: it is too long");
            return Step::Drop;
        }
        let op_code = OpCode::from_u8((flags >> 3) & 0xf);
        let mut reply = Message::response(u16::from_be_bytes([id_high, id_low]), op_code);
        let Ok(request) = Message::from_vec(query) else {
            // Without an OPT record, the asker would take us not to know EDNS (RFC 6891, section 7).
            if has_opt(query) == Some(true) {
                reply.set_edns(our_edns(false));
            }
            return Step::Reply(error_reply(reply, ResponseCode::FormErr));
        };
        reply.metadata.recursion_desired = request.metadata.recursion_desired;
        reply.queries.extend(request.queries.first().cloned());
        if let Some(theirs) = &request.edns {
            reply.set_edns(our_edns(theirs.flags().dnssec_ok));
        }
        let limit =
            if over_tcp { u16::MAX.into() } else { MAX_QUERY.min(request.max_payload().into()) };
        let refusal = match &request.queries[..] {
            _ if request.version() > 0 => ResponseCode::BADVERS,
            _ if request.metadata.op_code != OpCode::Query => ResponseCode::NotImp,
            [question] if self.serves(question) => return self.look_up(question, reply, limit),
            [_] => ResponseCode::Refused,
            _ => ResponseCode::FormErr,
        };
        Step::Reply(error_reply(reply, refusal))
    }

    fn serves(&self, question: &Query) -> bool {
        matches!(question.query_class(), DNSClass::IN | DNSClass::ANY)
            && !matches!(question.query_type(), RecordType::AXFR | RecordType::IXFR)
            && self.apex.zone_of(question.name())
    }

    fn look_up(&self, question: &Query, reply: Message, limit: usize) -> Step {
        let owner = question.name().clone();
        // The labels under the zone, from the right.
        let labels = question.name().iter().rev().skip(self.apex.iter().len());
        let labels: Vec<_> = labels.map(<[u8]>::to_ascii_lowercase).collect();
        let labels: Vec<&[u8]> = labels.iter().map(Vec::as_slice).collect();
        let records = match labels[..] {
            [] => {
                let ns = Record::from_rdata(owner, LONGEST_TTL, RData::NS(NS(self.server.clone())));
                Some([self.soa(), ns].into())
            }
            _ if owner == self.server => Some(
                self.addr.map(|ip| address_record(&owner, LONGEST_TTL, ip)).into_iter().collect(),
            ),
            // Denying a name would deny all that is under it.
            _ if owner.zone_of(&self.server) => Some(Vec::new()),
            [label] | [label, b"_udp"] | [label, b"_udp", [b'_', ..]] => match parse_label(label) {
                Ok(name) => {
                    let zone = self.clone();
                    let depth = labels.len() - 1;
                    return Step::Resolve(Question { zone, reply, limit, name, depth }.into());
                }
                Err(NotAName) => None,
            },
            _ => None,
        };
        Step::Reply(self.encode_reply(reply, records, limit))
    }

    /// `records` are all that the name has, or `None` if there is no such name.
    fn encode_reply(
        &self,
        mut reply: Message,
        records: Option<Vec<Record>>,
        limit: usize,
    ) -> Vec<u8> {
        let wanted = reply.queries[0].query_type();
        reply.metadata.authoritative = true;
        if records.is_none() {
            reply.metadata.response_code = ResponseCode::NXDomain;
        }
        for record in records.unwrap_or_default() {
            if wanted == RecordType::ANY || wanted == record.record_type() {
                reply.answers.push(record);
            }
        }
        if reply.answers.is_empty() {
            reply.authorities.push(self.soa());
        }
        let encode_if_fits =
            |reply: &Message| reply.to_vec().ok().filter(|bytes| bytes.len() <= limit);
        if let Some(bytes) = encode_if_fits(&reply) {
            return bytes;
        }
        // Leaving out the additional records is no truncation. A part of an answer would be.
        reply.additionals.clear();
        if let Some(bytes) = encode_if_fits(&reply) {
            return bytes;
        }
        encode_if_fits(&reply.truncate()).unwrap_or_default()
    }
}

/// The name in a label, or `None` for the one that stands for any node.
fn parse_label(label: &[u8]) -> Result<Option<Name>, NotAName> {
    if label == b"_seed" {
        return Ok(None);
    }
    let text = if label.starts_with(b"xn--") {
        Label::from_raw_bytes(label).map_err(|_| NotAName)?.to_utf8()
    } else {
        str::from_utf8(label).map_err(|_| NotAName)?.to_string()
    };
    let name = match text.parse() {
        Ok(peer) => Name::peer(peer),
        Err(_) => Name::friendly(&text).map_err(|_| NotAName)?,
    };
    Ok(Some(name))
}

fn error_reply(mut reply: Message, code: ResponseCode) -> Vec<u8> {
    debug!(%code, "answered a DNS query with an error");
    reply.metadata.response_code = code;
    reply.to_vec().unwrap_or_default()
}

impl Question {
    /// What to resolve, or `None` for any node.
    pub fn name(&self) -> Option<&Name> {
        self.name.as_ref()
    }

    /// The reply, given what the ring said and the time from the Unix epoch.
    pub fn answer(self, found: Result<&[Instance], RingError>, wall: Duration) -> Vec<u8> {
        let Self { zone, mut reply, limit, name, depth } = self;
        let instances = match found {
            Ok(instances) => &instances[..instances.len().min(MAX_INSTANCES)],
            Err(RingError::NotFound) => return zone.encode_reply(reply, None, limit),
            // Saying that there is no such name would be cached as the truth.
            Err(_) => return error_reply(reply, ResponseCode::ServFail),
        };
        // The records of one set must all have the same TTL.
        let longest_ttl = if name.is_some() { LONGEST_TTL } else { SHORT_TTL };
        let lives = instances.iter().map(|holder| holder.expires.saturating_sub(wall).as_secs());
        let ttl = lives.fold(u64::from(longest_ttl), u64::min) as u32;

        let has_addresses = depth == 0;
        // `_udp.NAME` exists only because there are names under it, and has no records.
        let has_srv = depth != 1;
        let owner = reply.queries[0].name().clone();
        let asks_for_srv = reply.queries[0].query_type() == RecordType::SRV;
        let mut records = Vec::new();
        for Instance { peer, addrs, .. } in instances {
            let Ok(target) = zone.apex.prepend_label(peer.to_string()) else { continue };
            for addr in addrs {
                if has_addresses {
                    push_unique(&mut records, address_record(&owner, ttl, addr.ip()));
                }
                if has_srv {
                    let srv = RData::SRV(SRV::new(0, 1, addr.port(), target.clone()));
                    push_unique(&mut records, Record::from_rdata(owner.clone(), ttl, srv));
                }
                if has_srv && asks_for_srv {
                    reply.additionals.push(address_record(&target, ttl, addr.ip()));
                }
            }
        }
        zone.encode_reply(reply, Some(records), limit)
    }
}

/// Why DNS gave no seed.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[non_exhaustive]
pub enum SeedError {
    /// The suffix is not a zone's name.
    #[error(transparent)]
    Zone(#[from] ZoneError),
    /// Nothing came back.
    #[error("it does not answer")]
    Silence,
    /// The reply had this response code.
    #[error("it answers \"{}\"", <ResponseCode as From<u16>>::from(*.0))]
    Code(u16),
    /// The reply named no node.
    #[error("it knows of no node there")]
    Empty,
}

/// Asks for a node at random in the zone `suffix`. `exchange` sends a query to the gateway or to a
/// resolver, and returns the reply. `id` should be random.
pub fn find_seeds(
    suffix: &str,
    mut id: u16,
    mut exchange: impl FnMut(&[u8]) -> Option<Vec<u8>>,
) -> Result<Vec<SocketAddr>, SeedError> {
    let mut ask = |name: DnsName, kind| {
        id = id.wrapping_add(1);
        let mut query = Message::new(id, MessageType::Query, OpCode::Query);
        query.metadata.recursion_desired = true;
        query.add_query(Query::query(name, kind));
        let query = query.to_vec().map_err(|_| ZoneError)?;
        for _ in 0..SEED_ATTEMPTS {
            let Some(bytes) = exchange(&query) else { continue };
            let Ok(reply) = Message::from_vec(&bytes) else { continue };
            if reply.metadata.id != id {
                continue;
            }
            return match reply.metadata.response_code {
                ResponseCode::NoError => Ok(reply),
                code => Err(SeedError::Code(code.into())),
            };
        }
        Err(SeedError::Silence)
    };
    let seed_name = parse_domain(suffix)?.prepend_label("_seed").map_err(|_| ZoneError)?;
    let reply = ask(seed_name, RecordType::SRV)?;
    let srv = reply.answers.iter().find_map(|record| match &record.data {
        RData::SRV(srv) => Some(srv),
        _ => None,
    });
    let srv = srv.ok_or(SeedError::Empty)?;
    let mut records: Vec<_> =
        reply.additionals.iter().filter(|record| record.name == srv.target).cloned().collect();
    // A resolver need not pass the additional records on.
    for kind in [RecordType::A, RecordType::AAAA] {
        if records.is_empty() {
            records = ask(srv.target.clone(), kind)?.answers;
        }
    }
    let ips = records.iter().filter_map(|record| record.data.ip_addr());
    let addrs: Vec<_> = ips.map(|ip| SocketAddr::new(ip, srv.port)).collect();
    if addrs.is_empty() { Err(SeedError::Empty) } else { Ok(addrs) }
}

#[cfg(test)]
mod tests {
    use alloc::vec;

    use super::*;
    use crate::base::identity::PeerId;

    fn query(name: &str, kind: RecordType) -> Message {
        let mut query = Message::new(7, MessageType::Query, OpCode::Query);
        query.add_query(Query::query(DnsName::from_ascii(name).unwrap(), kind));
        query
    }

    /// The reply when `alice` has `holders`, each with 1,000 s left, and `busy` times out.
    fn reply(query: &Message, holders: u8, over_tcp: bool) -> Message {
        let instance = |n| Instance {
            peer: PeerId([n; 32]),
            addrs: vec![([192, 0, 2, n], 4100).into()],
            expires: Duration::from_secs(1000),
        };
        let instances: Vec<_> = (1..=holders).map(instance).collect();
        let bytes = match Zone::new("p2p", None).unwrap().ask(&query.to_vec().unwrap(), over_tcp) {
            Step::Reply(bytes) => bytes,
            Step::Resolve(question) => {
                let found = match question.name().map(ToString::to_string).as_deref() {
                    Some("alice" | "zoë") | None => Ok(&instances[..]),
                    Some("busy") => Err(RingError::TimedOut),
                    Some(_) => Err(RingError::NotFound),
                };
                question.answer(found, Duration::from_secs(u64::from(holders) * 10))
            }
            Step::Drop => panic!("dropped"),
        };
        assert!(over_tcp || bytes.len() <= query.max_payload().into());
        Message::from_vec(&bytes).unwrap()
    }

    #[test]
    fn each_question_gets_the_code_and_the_records_that_resolvers_expect() {
        use {RecordType::*, ResponseCode::*};
        for (name, kind, code, answers) in [
            ("aLiCe.P2p.", A, NoError, 1),
            ("xn--zo-ija.p2p.", A, NoError, 1),
            ("alice.p2p.", AAAA, NoError, 0),
            ("alice.p2p.", SRV, NoError, 1),
            ("_udp.alice.p2p.", SRV, NoError, 0),
            ("_game._udp.alice.p2p.", SRV, NoError, 1),
            ("_seed.p2p.", A, NoError, 1),
            ("p2p.", SOA, NoError, 1),
            ("p2p.", NS, NoError, 1),
            ("bob.p2p.", A, NXDomain, 0),
            ("www.alice.p2p.", A, NXDomain, 0),
            ("busy.p2p.", A, ServFail, 0),
            ("example.org.", A, Refused, 0),
            ("p2p.", AXFR, Refused, 0),
        ] {
            let reply = reply(&query(name, kind), 1, false);
            assert_eq!(
                (reply.metadata.response_code, reply.answers.len()),
                (code, answers),
                "{name} {kind}"
            );
            assert_eq!(reply.queries[0].name().to_ascii(), name);
            let is_ours = matches!(code, NoError | NXDomain);
            assert_eq!(
                (reply.metadata.authoritative, reply.authorities.len()),
                (is_ours, usize::from(is_ours && answers == 0))
            );
        }
    }

    #[test]
    fn the_ttl_is_ten_minutes_or_what_the_certificate_has_left() {
        let ttl =
            |holders| reply(&query("alice.p2p.", RecordType::A), holders, true).answers[0].ttl;
        assert_eq!((ttl(1), ttl(50)), (600, 500));
    }

    #[test]
    fn an_answer_too_large_for_udp_is_truncated_there_and_whole_over_tcp() {
        let mut query = query("alice.p2p.", RecordType::A);
        let outcome = |query: &Message, tcp| {
            let reply = reply(query, 60, tcp);
            (reply.metadata.truncation, reply.answers.len())
        };
        assert_eq!(outcome(&query, false), (true, 0));
        assert_eq!(outcome(&query, true), (false, 60));
        query.edns.insert(Edns::new()).set_max_payload(1232);
        assert_eq!(outcome(&query, false), (false, 60));
    }

    #[test]
    fn a_format_error_has_an_opt_record_if_the_query_had_one() {
        let plain = query("alice.p2p.", RecordType::A).to_vec().unwrap();
        let opt = [0, 0, 41, 4, 208, 0, 0, 0, 0, 0, 0];
        let cut_short = [0, 0, 41, 4, 208, 0, 0, 0, 0, 0, 9, 1];
        for (count, records, had_opt) in
            [(2, &[opt, opt].concat()[..], true), (1, &cut_short, true), (1, &[0, 0, 1, 0], false)]
        {
            let mut bytes = [&plain, records].concat();
            bytes[11] = count;
            let step = Zone::new("p2p", None).unwrap().ask(&bytes, false);
            let Step::Reply(reply) = step else { panic!("no reply") };
            let reply = Message::from_vec(&reply).unwrap();
            assert_eq!(
                (reply.metadata.response_code, reply.edns.is_some()),
                (ResponseCode::FormErr, had_opt)
            );
        }
    }

    #[test]
    fn what_is_not_a_plain_query_is_dropped_or_refused() {
        let zone = Zone::new("p2p", None).unwrap();
        let mut query = query("alice.p2p.", RecordType::A);
        let bytes = query.to_vec().unwrap();
        let dropped = [
            bytes[..11].to_vec(),
            [&bytes[..], &[0; 2000]].concat(),
            query.clone().into_response().to_vec().unwrap(),
        ];
        assert!(dropped.iter().all(|bytes| matches!(zone.ask(bytes, false), Step::Drop)));
        let Step::Reply(error) = zone.ask(&bytes[..15], false) else { panic!("no reply") };
        assert_eq!(
            Message::from_vec(&error).unwrap().metadata.response_code,
            ResponseCode::FormErr
        );
        query.edns.insert(Edns::new()).set_version(1);
        assert_eq!(u16::from(reply(&query, 1, false).metadata.response_code), 16);
    }
}
