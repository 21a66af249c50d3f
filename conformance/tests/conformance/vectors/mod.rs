//! The bytes of version 1, which are in `vectors/`.
//!
//! They are frozen. `BLESS=1 cargo test vectors` adds lines for new messages, and changes none. The
//! handshake and the encryption are checked against the released binary, in `cli/tests/cli/released.rs`.

mod samples;

use std::{fmt::Write, net::SocketAddr, path::Path};

use data_encoding::HEXLOWER;
use rand::{RngExt, SeedableRng};
use relaygrid_core::{
    Bytes, ChannelSpec, Contact, Epoch, Identity, NatKind, PeerId, Violation,
    internals::{
        abilities::Abilities,
        broadcast::{
            BroadcastMessage, Checksum, Digest, Fingerprint, FlowRequest, Found, LoanMessage,
            MeshMessage, Position, Record, Search, Want,
        },
        bundle::*,
        codec::{DecodeError, Reader, Writer},
        directory as dir,
        evidence::{Bundle, Value},
        frame::*,
        guard,
        message::{DirectMessage, Envelope, Part},
        nat::{NatMessage, Profile, Traits},
        overlay::{EdgeMessage as Edge, OverlayMessage as Overlay, Standing, Vacancy, Walk},
        packet::*,
        ring,
        roster::{Note, RosterMessage},
    },
};

use self::samples::{frames, messages, packets};

fn compare(file: &str, vectors: impl IntoIterator<Item = (String, Vec<u8>)>) {
    let mut text = String::new();
    for (name, bytes) in vectors {
        writeln!(text, "{name} {}", HEXLOWER.encode(&bytes)).unwrap();
    }
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("vectors").join(file);
    let is_kept = std::fs::read_to_string(&path)
        .unwrap()
        .lines()
        .all(|old| text.lines().any(|new| new == old));
    if is_kept && std::env::var_os("BLESS").is_some() {
        std::fs::write(&path, &text).unwrap();
    }
    assert_eq!(
        text.lines().collect::<Vec<_>>(),
        std::fs::read_to_string(path).unwrap().lines().collect::<Vec<_>>()
    );
}

/// The name of an enum's variant.
fn name(value: &impl std::fmt::Debug) -> String {
    format!("{value:?}").chars().take_while(char::is_ascii_alphanumeric).collect()
}

fn lobby() -> ChannelSpec {
    ChannelSpec::new("vectors", "lobby")
}

fn epoch() -> Epoch {
    Reader(&[0xe0; 8]).last().unwrap()
}

fn note(origin: Origin) -> Note {
    Note { origin, version: 2, is_listed: true, sub_channels: vec!["red".into()] }
}

fn frame_bytes(frame: &Frame<'_>) -> Vec<u8> {
    let mut bytes = Vec::new();
    frame.encode(&mut bytes);
    bytes
}

fn message_bytes(envelope: &Envelope, body: Bytes) -> Vec<u8> {
    let encoded = envelope.encode(body);
    [&encoded.head[..], &encoded.body].concat()
}

#[test]
fn packets_match_their_vectors() {
    packets()
        .iter()
        .for_each(|packet| assert_eq!(Packet::decode(&packet.to_vec()).as_ref(), Ok(packet)));
    compare("packets.txt", packets().iter().map(|packet| (name(packet), packet.to_vec())));
}

#[test]
fn frames_match_their_vectors() {
    for frame in frames() {
        assert_eq!(Frame::decode(&mut Reader(&frame_bytes(&frame))), Ok(Some(frame)));
    }
    compare("frames.txt", frames().iter().map(|frame| (name(frame), frame_bytes(frame))));
}

#[test]
fn messages_match_their_vectors() {
    for (_, envelope, body) in messages() {
        assert_eq!(
            Envelope::decode(message_bytes(&envelope, body.clone()).into()),
            Ok((envelope, body))
        );
    }
    compare(
        "messages.txt",
        messages().into_iter().map(|(name, it, body)| (name, message_bytes(&it, body))),
    );
}

#[test]
fn what_is_signed_matches_its_vectors() {
    let origin = Origin { peer: Identity::from_secret([1; 32]).peer_id(), epoch: epoch() };
    let (content, body_hash) = (Content::Whole { count: 1 }, body_hash(b"\x02hi"));
    let header = Header { origin, index: 0, first: 1, content, body_hash, previous: [0; 32] };
    let vectors = [
        ("Peer", *origin.peer.as_bytes()),
        ("BodyHash", body_hash),
        ("HeaderHash", header.hash(lobby().id())),
        ("NoteHash", note(origin).hash(lobby().id())),
        ("LatestHash", LatestHeader { origin, seq: 1 }.hash(lobby().id(), b"hi")),
    ];
    compare("hashes.txt", vectors.map(|(name, hash)| (name.to_owned(), hash.to_vec())));
}

#[test]
fn unknown_optional_frames_and_messages_are_skipped_and_others_are_not() {
    assert_eq!(Frame::decode(&mut Reader(&[0, 0x90, 2, 9, 9, 1])), Ok(Some(Frame::Ping)));
    assert_eq!(Frame::decode(&mut Reader(&[0x70, 2, 9, 9, 1])), Err(DecodeError::Malformed));
    assert_eq!(Envelope::decode(vec![0x90; 18].into()), Err(DecodeError::Unknown));
    assert_eq!(Envelope::decode(vec![0x70; 18].into()), Err(DecodeError::Malformed));
}

#[test]
fn damaged_bytes_never_panic_and_what_still_decodes_has_no_second_spelling() {
    let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
    let mut damage = |mut bytes: Vec<u8>| {
        let at = rng.random_range(0..bytes.len());
        match rng.random_range(0..3) {
            0 => bytes[at] = rng.random(),
            1 => bytes.insert(at, rng.random()),
            _ => bytes.truncate(at),
        }
        bytes
    };
    let mut decoded = 0;
    for _ in 0..2000 {
        for bytes in messages().into_iter().map(|(_, it, body)| damage(message_bytes(&it, body))) {
            if let Ok((envelope, body)) = Envelope::decode(bytes.clone().into()) {
                assert_eq!(message_bytes(&envelope, body), bytes);
                decoded += 1;
            }
        }
        for bytes in frames().iter().map(|frame| damage(frame_bytes(frame))) {
            let mut reader = Reader(&bytes);
            if let Ok(Some(frame)) = Frame::decode(&mut reader) {
                assert!(bytes[..bytes.len() - reader.0.len()].ends_with(&frame_bytes(&frame)));
            }
        }
        for bytes in packets().iter().map(|packet| damage(packet.to_vec())) {
            if let Ok(packet) = Packet::decode(&bytes) {
                assert!(bytes.starts_with(&packet.to_vec()));
            }
        }
    }
    assert!(decoded > 1000);
}
