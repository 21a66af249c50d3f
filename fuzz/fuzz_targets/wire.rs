//! Every parser of bytes: packets, frames, STUN, and messages with the certificates, charters, passes
//! and proofs in them. What is read must have no other encoding.

#![no_main]

use relaygrid_core::{
    Bytes, Config, Identity, Instant, Node, Route,
    internals::{codec::Reader, frame::Frame, message::Envelope, packet::Packet, stun::Stun},
};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    if let Ok(packet) = Packet::decode(bytes) {
        assert!(
            bytes.starts_with(&packet.to_vec()) || matches!(packet, Packet::ForeignInit { .. })
        );
    }
    let mut reader = Reader(bytes);
    while let Ok(Some(frame)) = Frame::decode(&mut reader) {
        let mut again = Vec::new();
        frame.encode(&mut again);
        assert_eq!(Frame::decode(&mut Reader(&again)), Ok(Some(frame)));
    }
    if let Ok((envelope, body)) = Envelope::decode(Bytes::copy_from_slice(bytes)) {
        let sealed = envelope.encode(body);
        assert_eq!([&sealed.head[..], &sealed.body].concat(), bytes);
    }
    if Stun::decode(bytes).is_ok() || Packet::decode(bytes).is_ok() {
        let mut node =
            Node::new(Config::default(), Identity::from_secret([1; 32]), [1; 32], Instant::ZERO);
        node.handle_datagram(
            Instant::ZERO,
            Route::new("[2001:db8::1]:1".parse().unwrap()),
            &mut bytes.to_vec(),
        );
        while node.poll_transmit(Instant::ZERO, 1, &mut Vec::new()).is_some() {}
        assert!(node.stats().bytes_sent <= 3 * bytes.len() as u64);
    }
});
