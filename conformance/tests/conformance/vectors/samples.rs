//! One of each packet, frame and message.

use super::*;

const TRAITS: Traits = Traits { kind: NatKind::Symmetric, uptime_secs: 60, capacity_kbit: 10_000 };

pub fn packets() -> Vec<Packet<'static>> {
    let id = LinkId(0x0102_0304);
    vec![
        Packet::Init { from: id, cookie: [0xc0; 16], ephemeral: [0xee; 32] },
        Packet::ForeignInit { from: id, version: 2 },
        Packet::Response { to: id, noise: b"noise" },
        Packet::Finish { to: id, noise: b"noise" },
        Packet::Retry { to: id, cookie: [0xc0; 16] },
        Packet::WrongVersion { to: id, version: 1 },
    ]
}

pub fn frames() -> Vec<Frame<'static>> {
    vec![
        Frame::Ping,
        Frame::Ack(Ack {
            delay_micros: 25_000,
            ranges: [90..100, 70..71, 0..64].into_iter().collect(),
        }),
        Frame::Stream { stream: Stream::Control, offset: 0, data: b"abc" },
        Frame::Stream { stream: Stream::Bulk, offset: 1 << 30, data: b"abc" },
        Frame::Fragment {
            at: FragmentHeader { message: 7, total: 2000, offset: 1100 },
            data: b"abc",
        },
        Frame::Challenge([0xaa; 8]),
        Frame::Echo([0xaa; 8]),
        Frame::Close(CloseReason::KeyInUse),
        Frame::Forward { to: PeerId::from_bytes([0x11; 32]), datagram: b"abc" },
        Frame::Forwarded { from: PeerId::from_bytes([0x11; 32]), datagram: b"abc" },
        Frame::Stream { stream: Stream::Numbered(31), offset: 64, data: b"abc" },
    ]
}

pub fn messages() -> Vec<(String, Envelope, Bytes)> {
    let (channel, peer) = (lobby().id(), PeerId::from_bytes([0x11; 32]));
    let contact = |addr: &str| format!("{peer}@{addr}").parse::<Contact>().unwrap();
    let (v4, v6) = (contact("192.0.2.1:4100"), contact("[2001:db8::1]:4100,192.0.2.7:4100"));
    let edges = [
        Edge::Search,
        Edge::Force,
        Edge::Walk { walk: Walk { seeker: v4, distance: 8, spare: 48, picky: 12 } },
        Edge::Reserve { seeker: peer },
        Edge::Reserved { seeker: peer },
        Edge::Release { seeker: peer },
        Edge::Offer { other: v6 },
        Edge::Decline { other: peer, again: true },
        Edge::Request { replacing: None },
        Edge::Accept,
        Edge::Refuse,
        Edge::Retire { partner: Some(v4) },
        Edge::Unlink,
        Edge::Goodbye { partner: None },
        Edge::Trade,
    ];
    let (root, vacancy) =
        ([0x77; 8], Vacancy { member: Some(v4), holes: 1, path: vec![LinkId(5)] });
    let overlay = [
        Overlay::Hello { portal: Some(1), is_member: false },
        Overlay::Answer {
            portal: Some(1),
            standing: Standing::Seeking { lowest: peer, distance: 2 },
        },
        Overlay::Answer { portal: None, standing: Standing::Member { has_room: true, root } },
        Overlay::Neighbours { contacts: vec![v4, v6] },
        Overlay::Members { contacts: vec![v4] },
        Overlay::Rumour { member: None, steps: 6 },
        Overlay::Bearing { root, distance: 3 },
        Overlay::Vacancy { vacancy: vacancy.clone() },
        Overlay::Match { vacancy },
    ];
    let (origin, signature) = (Origin { peer, epoch: epoch() }, [0x55; 64]);
    let header = |content| {
        let header = Header {
            origin,
            index: 3,
            first: 300,
            content,
            body_hash: [0xbb; 32],
            previous: [0xcc; 32],
        };
        SignedHeader { header, signature }
    };
    let (whole, part) = (
        header(Content::Whole { count: 1 }),
        header(Content::Part { offset: MAX_BODY, total: 70_000 }),
    );
    let digest = Digest {
        origin,
        next: 4,
        since: 1,
        chain: [0xcc; 16],
        released: 3,
        latest: 99,
        flow: FlowRequest::Stop,
    };
    let broadcast = [
        BroadcastMessage::AskStarts,
        BroadcastMessage::Starts {
            starts: vec![Position { header: whole.clone(), silent_secs: 60 }],
            last: true,
        },
        BroadcastMessage::Ready,
        BroadcastMessage::Digests { digests: vec![digest.clone()].into(), complete: true },
        BroadcastMessage::Bundle { hops: 2, header: whole },
        BroadcastMessage::Skip { header: part.clone() },
        BroadcastMessage::Header { header: part },
        BroadcastMessage::Latest { hops: 1, header: LatestHeader { origin, seq: 99 }, signature },
        BroadcastMessage::Compare,
        BroadcastMessage::Shown { digests: vec![digest] },
    ];
    let mut parts = Vec::from(overlay.map(|message| (name(&message), Part::Overlay { message })));
    parts.extend(edges.map(|edge| (name(&edge), Part::Overlay { message: edge.into() })));
    parts.extend(broadcast.map(|message| (name(&message), Part::Relay { message })));
    let note =
        RosterMessage::Note { note: note(origin), signature, author: Some(v4), life_ms: 15_000 };
    parts.push((name(&note), Part::Roster { message: note }));
    let directs = [DirectMessage::Data, DirectMessage::Credit { bytes: 65_536 }];
    parts.extend(directs.map(|message| (name(&message), Part::Direct { message })));
    parts.extend(
        guard_messages(origin, v4)
            .into_iter()
            .map(|(name, message)| (name.into(), Part::Guard { message })),
    );
    let in_channel = |(name, part): (String, Part)| (name, Envelope::Channel { channel, part });
    let heading = ring::Heading { token: Some(9), time: 1_800_000_000_000 };
    let in_ring = ring_messages(peer, v4.addr())
        .into_iter()
        .map(|message| (name(&message), Envelope::Ring { heading, message }));
    let with_body = |(name, envelope): (String, Envelope)| {
        let body = if envelope.has_body() { "\x02hi" } else { "" };
        (name, envelope, body.into())
    };
    let (addrs, relays) = (vec![v4.addr()], [v6.addr()].into_iter().collect());
    let profile = Profile { traits: TRAITS, is_reachable: false, forwards: true, addrs, relays };
    let abilities: Abilities = Reader(&[3]).last().unwrap();
    let transaction = [0x7a; 12];
    let probes = [
        NatMessage::Probe { transaction, port: 4100, from_other_port: true },
        NatMessage::Probed { transaction },
    ];
    let of_nats = probes.map(|message| (name(&message), Envelope::Nat { message }));
    let profile = ("Profile".into(), Envelope::Profile { profile, seen: Some(v4.addr()) });
    let optional = optional_broadcast_messages(origin, v4)
        .into_iter()
        .map(|message| (name(&message), Part::Relay { message }));
    parts
        .into_iter()
        .map(in_channel)
        .chain(in_ring)
        .chain([profile])
        .chain(of_nats)
        .chain(
            directory_messages(v4)
                .into_iter()
                .map(|(name, message)| (name, Envelope::Directory { message })),
        )
        .chain([("Abilities".into(), Envelope::Abilities { abilities })])
        .chain(optional.map(in_channel))
        .map(with_body)
        .collect()
}

/// Those that need an ability.
fn optional_broadcast_messages(origin: Origin, holder: Contact) -> Vec<BroadcastMessage> {
    let (epoch, id) = (Fingerprint::of(origin), [0x1d; 8]);
    let wants = vec![Want { epoch, next: 4, until: 70 }];
    vec![
        BroadcastMessage::Checksums { checksums: vec![Checksum { bucket: 31, sum: [0x5c; 8] }] },
        BroadcastMessage::Records { records: vec![Record { epoch, next: 4, untouched: 301 }] },
        BroadcastMessage::AskAbout { epochs: vec![epoch] },
        BroadcastMessage::Search { search: Search { id, hops_left: 24, wants } },
        BroadcastMessage::Found { found: Found { id, held: 1, holder: Some(holder) } },
        BroadcastMessage::Searched { id, is_complete: true },
        BroadcastMessage::Loan { message: LoanMessage::Borrow },
        BroadcastMessage::Loan { message: LoanMessage::Lend },
        BroadcastMessage::Loan { message: LoanMessage::End },
        BroadcastMessage::Mesh { message: MeshMessage::Ask },
        BroadcastMessage::Mesh { message: MeshMessage::Accept },
        BroadcastMessage::Mesh { message: MeshMessage::Refuse { is_too_large: true } },
        BroadcastMessage::Mesh { message: MeshMessage::End },
        BroadcastMessage::Mesh { message: MeshMessage::Query },
        BroadcastMessage::Mesh { message: MeshMessage::Neighbours { contacts: Vec::new() } },
        BroadcastMessage::Abandoned { origin, seq: 300 },
    ]
}

fn directory_messages(contact: Contact) -> Vec<(String, dir::DirectoryMessage)> {
    use dir::{Change, DirectoryMessage, FromMember, Query, Reply, ToMember};
    use relaygrid_core::directory::{DirectoryError, Fate};

    let (channel, peer, world) =
        (ChannelSpec::new("a", "b").id(), contact.peer(), || String::from("a"));
    let naming = dir::Naming::Open { application: world(), instance: "b".into() };
    let rule = Some(dir::RuleId { name: "moves".into(), version: 1, shape: [2, 1, 0] });
    let place = dir::ChannelDescription {
        naming,
        charter: None,
        rule,
        degree: 6,
        redundancy_lists: true,
        latest_hop_limit: None,
    };
    let report = dir::Report { neighbours: vec![peer], relayed: Vec::new(), holes: Some(5) };
    let entrance = dir::Entrance {
        place: place.clone(),
        pass: None,
        pace_secs: 10,
        was_restricted: false,
        report: report.clone(),
    };
    let from_member = [
        FromMember::Enter { entrance: entrance.into() },
        FromMember::Report { report },
        FromMember::Leave,
        FromMember::Check { peer },
        FromMember::Alert { accused: peer, violation: Some(Violation::Flood), note: "fast".into() },
    ];
    let to_member = [
        ToMember::Welcome { members: vec![contact], is_restricted: true },
        ToMember::Refused { why: DirectoryError::Expelled },
        ToMember::Orders {
            orders: dir::Orders {
                degree: Some(4),
                redundancy_lists: None,
                expelled: [peer].into(),
            },
        },
        ToMember::Ping,
        ToMember::Checked { peer, fate: Fate::Gone },
        ToMember::Bridge { to: contact },
    ];
    let queries = [
        Query::Worlds { after: Some(world()) },
        Query::Channels { world: world(), after: None },
        Query::Join { channel },
        Query::Findings { channel },
        Query::Postings { channel, after: None },
    ];
    let changes = [
        Change::CreateWorld { name: world(), is_restricted: true },
        Change::RemoveWorld { name: world() },
        Change::Admit { world: world(), peer, is_admitted: true },
        Change::CreateChannel { place: place.into() },
        Change::RemoveChannel { channel },
        Change::Expel { channel, peer },
        Change::SetDegree { channel, degree: Some(4) },
        Change::SetRedundancyLists { channel, on: Some(false) },
        Change::Post { channel, name: "n".into(), body: "body".into() },
    ];
    let ask = |query: Query| {
        let piece = Bytes::from(Vec::new().put(&query).clone());
        DirectoryMessage::Ask { request: 1, total: piece.len(), offset: 0, piece }
    };
    let replies = [
        Reply::Refused { why: DirectoryError::Full },
        Reply::Done,
        Reply::Findings { findings: Default::default() },
    ];
    let label = |part: &str, it: &dyn std::fmt::Debug| {
        format!("{part}::{}", format!("{it:?}").split(' ').next().unwrap())
    };
    let from_member = from_member.map(|message| {
        (label("FromMember", &message), DirectoryMessage::FromMember { channel, message })
    });
    let to_member = to_member.map(|message| {
        (label("ToMember", &message), DirectoryMessage::ToMember { channel, message })
    });
    let replies = replies
        .map(|it| (label("Reply", &it), DirectoryMessage::Reply { request: 1, reply: it.into() }));
    let (queries, changes) = (
        queries.map(|it| (label("Ask", &it), ask(it))),
        changes.map(|change| (label("Ask", &change), ask(Query::Change { change }))),
    );
    [&from_member[..], &to_member, &queries, &changes, &replies].concat()
}

fn guard_messages(origin: Origin, contact: Contact) -> Vec<(&'static str, guard::GuardMessage)> {
    use guard::*;
    fn signed<T>(content: T) -> Signed<T> {
        Signed { content, signature: [0x55; 64] }
    }
    let (peer, signature) = (origin.peer, [0x55; 64]);
    let pass = Box::new(signed(Handover {
        ticket: signed(Ticket { issuer: peer, holder: peer, is_bearer: true, expires: 1 << 41 }),
        member: peer,
    }));
    let (participants, moderators, bans) =
        ([peer].into(), [].into(), [PeerId::from_bytes([1; 32]), peer].into());
    let articles = Articles {
        directory: Some(contact),
        owner: peer,
        version: 2,
        degree: 6,
        redundancy_lists: true,
        latest_hop_limit: None,
        is_invited_only: true,
        has_spectators: false,
        quorum: 3,
        is_closed: false,
        participants,
        moderators,
        bans,
        cuts: vec![Cut { origin, through: 7 }],
    };
    let content = Content::Whole { count: 1 };
    let header = SignedHeader {
        header: Header {
            origin,
            index: 0,
            first: 1,
            content,
            body_hash: [0xbb; 32],
            previous: [0; 32],
        },
        signature,
    };
    let value = Value { header: LatestHeader { origin, seq: 2 }, signature, payload: "hi".into() };
    let proof = |evidence: Evidence| Notice::Proof { evidence: evidence.into() };
    let request = |wanted| Notice::Request {
        request: signed(ChannelRequest { origin, serial: 1, wanted, pass: None }).into(),
    };
    let accusation = Accusation {
        witness: peer,
        accused: peer,
        violation: Some(Violation::Flood),
        note: "hi".into(),
        pass: Some(pass.clone()),
    };
    let notices = [
        ("Fork", proof(Evidence::Fork { earlier: header.clone(), later: header.clone() })),
        (
            "Breach",
            proof(Evidence::Breach { bundles: vec![Bundle { header, body: "\x02hi".into() }] }),
        ),
        ("LatestBreach", proof(Evidence::LatestBreach { earlier: None, value: value.clone() })),
        ("LatestFork", proof(Evidence::LatestFork { one: value.clone(), other: value })),
        ("Alert", Notice::Alert { accusation: signed(accusation).into() }),
        (
            "Grant",
            Notice::Grant {
                grant: signed(Grant {
                    moderator: peer,
                    origin,
                    version: 2,
                    serial: 1,
                    through: 9,
                    reached: 12,
                })
                .into(),
            },
        ),
        ("HailForFloor", request(Wanted::Floor { published: 4 })),
        ("HailForCompany", request(Wanted::ParticipantLink { contact })),
    ];
    let admission = |admission| GuardMessage::Admission { charter: lobby().id(), admission };
    let referral = signed(Referral { witness: peer, via: peer, member: peer, pass: None }).into();
    let succession = Succession { origin, serial: 1 << 40, cuts: vec![Cut { origin, through: 7 }] };
    let first = [
        ("AdmissionByTicket", admission(Admission::Ticket { pass: pass.clone() })),
        ("AdmissionByReferral", admission(Admission::Referral { referral })),
        ("Succession", GuardMessage::Succession { succession: signed(succession).into() }),
        ("Pass", GuardMessage::Pass { pass }),
        ("Charter", GuardMessage::Charter { charter: signed(articles).into() }),
    ];
    first
        .into_iter()
        .chain(notices.map(|(name, notice)| (name, GuardMessage::Notice { notice })))
        .collect()
}

fn ring_messages(peer: PeerId, addr: SocketAddr) -> Vec<ring::RingMessage> {
    use ring::*;
    let (id, hash, signature, issued, expires) =
        (Id([0x1d; 32]), [0xab; 32], [0x55; 64], 1 << 40, 1 << 41);
    let (name, endorsement) =
        (NameKey::User { authority: peer, text: hash }, Some(Endorsement { expires, signature }));
    let certificate = Certificate {
        claim: Claim {
            name,
            peer,
            addrs: vec![addr],
            relays: [addr].into_iter().collect(),
            routes: false,
            traits: TRAITS,
            issued,
            expires,
            endorsement,
        },
        signature,
    };
    let pointer = Pointer {
        record: Record { key: id, signer: peer, issued, expires, value: "hi".into() },
        signature,
    };
    let (purpose, best) = (
        Purpose::Pointers { leave: Some(pointer.clone().into()), fetch: true },
        Some(certificate.clone()),
    );
    let relays = vec![Hop { peer, accepted: true }];
    let request = Box::new(Request {
        query: 5,
        target: id,
        purpose,
        origin: None,
        best: None,
        doubt: Some(id),
        spare: 2,
        relays,
    });
    let response = Box::new(Response {
        query: 5,
        best,
        pointers: vec![],
        is_sure: true,
        hops: 3,
        relays: vec![peer],
    });
    let order = Order {
        origin: peer,
        nonce: 6,
        expires,
        payload: Some(hash),
        root: hash,
        count: 2,
        parts: 2,
        goes_direct: true,
    };
    let (items, todo) = (peer.as_bytes().to_vec().into(), Bytes::from_static(&[1]));
    let share = Box::new(Share {
        job: 7,
        order,
        signature,
        contact: None,
        hops: 1,
        start: 1,
        items,
        todo: todo.clone(),
        proof: vec![hash],
    });
    vec![
        RingMessage::Ping,
        RingMessage::Ack { token: 9 },
        RingMessage::Request { request: request.clone() },
        RingMessage::Refusal { request },
        RingMessage::Response { response },
        RingMessage::Flood { certificate: certificate.clone().into(), flooded: vec![peer] },
        RingMessage::Synchronize { target: id, same_name: false },
        RingMessage::Advertise { target: id, same_name: false, ids: vec![id] },
        RingMessage::Solicit { target: id, ids: vec![id] },
        RingMessage::Certificates { target: id, certificates: vec![certificate.clone()] },
        RingMessage::Keep { pointers: vec![pointer.clone()] },
        RingMessage::Share { share },
        RingMessage::Receipt { job: 7, reached: todo.clone(), found: todo },
        RingMessage::Found { nonce: 6, pointers: vec![pointer] },
        RingMessage::Lodge { certificates: vec![certificate] },
        RingMessage::Guests { first: id },
    ]
}
