//! Every parser of text, on any text and on any bytes under a right checksum.

#![no_main]

use relaygrid_core::{
    internals::{
        codec::{self, Reader, Wire, Writer},
        text,
    },
    *,
};

struct Raw<'a>(&'a [u8]);

impl Wire for Raw<'_> {
    fn encode(&self, out: &mut impl Writer) {
        out.bytes(self.0);
    }

    fn decode(_: &mut Reader<'_>) -> codec::Result<Self> {
        Err(codec::DecodeError::Malformed)
    }
}

fn round_trip<T: std::str::FromStr + ToString + PartialEq + std::fmt::Debug>(
    text: &str,
) -> Option<T> {
    let value: T = text.parse().ok()?;
    assert_eq!(value.to_string().parse::<T>().ok().as_ref(), Some(&value));
    Some(value)
}

fn read(text: &str) {
    round_trip::<PeerId>(text);
    round_trip::<Contact>(text);
    round_trip::<Name>(text);
    round_trip::<Voucher>(text);
    round_trip::<Charter>(text).map(|charter| charter.terms());
    _ = Identity::from_pem(text);
    if let Some(proof) = round_trip::<Proof>(text) {
        _ = (proof.check(Some(&Rule::new("any", 1))), proof.offender(), proof.doubt_from());
    }
    if let Ok(invitation) = text.parse::<Invitation>() {
        assert_eq!(
            invitation.to_text().parse::<Invitation>().unwrap().spec().id(),
            invitation.spec().id()
        );
        let mut node =
            Node::new(Config::default(), Identity::from_secret([1; 32]), [1; 32], Instant::ZERO);
        _ = node.join(Instant::ZERO, invitation.spec());
    }
}

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    read(&String::from_utf8_lossy(bytes));
    ["invite", "charter", "proof"]
        .into_iter()
        .for_each(|kind| read(&text::encode(kind, &Raw(bytes))));
});
