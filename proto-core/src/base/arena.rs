//! Small buffers cut from a larger one, so that a datagram costs no allocation.
//!
//! Whoever keeps a piece keeps its whole slab alive. So one arena serves only things that go together, and
//! each user says how large its slabs may be.

use bytes::{Bytes, BytesMut};

/// A longer message takes several datagrams, and gets an allocation of its own.
pub const SMALL: usize = 2048;

#[derive(Default)]
pub struct Arena {
    /// What is still unused of the newest slab.
    rest: BytesMut,
    /// The size of the slab that `rest` is in.
    slab_size: usize,
}

impl Arena {
    /// `len` bytes that `fill` appends. When a slab is full and still in use, the next is twice as large, up to `max_slab`.
    pub fn build(
        &mut self,
        len: usize,
        max_slab: usize,
        fill: impl FnOnce(&mut BytesMut),
    ) -> Bytes {
        if len > SMALL {
            let mut own = BytesMut::with_capacity(len);
            fill(&mut own);
            return own.freeze();
        }
        if !self.rest.try_reclaim(len) {
            self.slab_size = len.max(max_slab.min(2 * self.slab_size));
            self.rest = BytesMut::with_capacity(self.slab_size);
        }
        fill(&mut self.rest);
        self.rest.split().freeze()
    }

    pub fn copy(&mut self, bytes: &[u8], max_slab: usize) -> Bytes {
        self.build(bytes.len(), max_slab, |to| to.extend_from_slice(bytes))
    }

    /// Moves a small buffer out of whichever slab it is in.
    pub fn adopt(&mut self, bytes: Bytes, max_slab: usize) -> Bytes {
        if bytes.len() > SMALL { bytes } else { self.copy(&bytes, max_slab) }
    }
}
