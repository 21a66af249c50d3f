//! AES-256-GCM from one of two libraries, which give the same bytes.

#[cfg(feature = "fast-aes")]
pub use self::fast::Cipher;
#[cfg(not(feature = "fast-aes"))]
pub use self::portable::Cipher;

#[cfg(any(test, not(feature = "fast-aes")))]
mod portable {
    use aes_gcm::{AeadInOut, Aes256Gcm, KeyInit};

    use crate::wire::packet::TAG_LEN;

    pub struct Cipher(Aes256Gcm);

    impl Cipher {
        pub fn new(secret: &[u8; 32]) -> Self {
            Self(Aes256Gcm::new(secret.into()))
        }

        /// Encrypts `text` in place, and returns its tag.
        pub fn seal(&self, nonce: [u8; 12], header: &[u8], text: &mut [u8]) -> [u8; TAG_LEN] {
            self.0
                .encrypt_inout_detached(&nonce.into(), header, text.into())
                .expect("a datagram is far below the cipher's limit")
                .into()
        }

        /// Decrypts `text` in place. Returns whether it is authentic.
        pub fn open(
            &self,
            nonce: [u8; 12],
            header: &[u8],
            text: &mut [u8],
            tag: [u8; TAG_LEN],
        ) -> bool {
            self.0.decrypt_inout_detached(&nonce.into(), header, text.into(), &tag.into()).is_ok()
        }
    }
}

#[cfg(feature = "fast-aes")]
mod fast {
    use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

    use crate::wire::packet::TAG_LEN;

    pub struct Cipher(LessSafeKey);

    impl Cipher {
        pub fn new(secret: &[u8; 32]) -> Self {
            Self(LessSafeKey::new(
                UnboundKey::new(&AES_256_GCM, secret).expect("the key has 32 bytes"),
            ))
        }

        /// Encrypts `text` in place, and returns its tag.
        pub fn seal(&self, nonce: [u8; 12], header: &[u8], text: &mut [u8]) -> [u8; TAG_LEN] {
            let tag = self.0.seal_in_place_separate_tag(
                Nonce::assume_unique_for_key(nonce),
                Aad::from(header),
                text,
            );
            tag.expect("a datagram is far below the cipher's limit")
                .as_ref()
                .try_into()
                .expect("the tag has 16 bytes")
        }

        /// Decrypts `text` in place. Returns whether it is authentic.
        pub fn open(
            &self,
            nonce: [u8; 12],
            header: &[u8],
            text: &mut [u8],
            tag: [u8; TAG_LEN],
        ) -> bool {
            let nonce = Nonce::assume_unique_for_key(nonce);
            self.0
                .open_in_place_separate_tag(nonce, Aad::from(header), tag.into(), text, 0..)
                .is_ok()
        }
    }
}

#[cfg(all(test, feature = "fast-aes"))]
#[test]
fn each_library_opens_what_the_other_seals() {
    let fast = fast::Cipher::new(&[1; 32]);
    let portable = portable::Cipher::new(&[1; 32]);
    for len in [0, 1, 16, 100, 1422] {
        let mut ours = vec![7; len];
        let mut theirs = vec![7; len];
        let tag = fast.seal([2; 12], b"header", &mut ours);
        assert_eq!((tag, &ours), (portable.seal([2; 12], b"header", &mut theirs), &theirs));
        assert!(!fast.open([2; 12], b"other", &mut ours.clone(), tag));
        assert!(portable.open([2; 12], b"header", &mut ours, tag));
        assert!(fast.open([2; 12], b"header", &mut theirs, tag));
        assert_eq!([ours, theirs], [vec![7; len], vec![7; len]]);
    }
}
