//! The handle through which a node uses the ring.

use std::{net::SocketAddr, sync::Arc, time::Duration};

use futures_lite::future::block_on;
use relaygrid_core::{
    Bytes, Delivery, Instance, Name, PeerId, QueryId, Receipt, Resolution, RingAccess, RingAnswer,
    RingError, RingStats, Splitting, Voucher,
};

use super::{
    owner::Owner,
    shared::{Shared, Until},
};

/// A node's handle to the ring, where names are published and resolved. Clones are cheap.
///
/// The futures run on any executor. Dropping one gives up its answer,
/// but a name or a key that it has begun to publish stays until it is withdrawn.
#[derive(Clone, Debug)]
pub struct Ring(pub(crate) Arc<Owner>);

/// Frees the place that was kept for the ring's answer, even if the wait is cancelled.
struct AnswerPlace<'a> {
    shared: &'a Shared,
    query: QueryId,
}

impl Drop for AnswerPlace<'_> {
    fn drop(&mut self) {
        self.shared.lock().ring_answers.remove(&self.query);
    }
}

impl Ring {
    fn shared(&self) -> &Shared {
        &self.0.shared
    }

    /// Makes a call that has no answer.
    fn tell(&self, call: impl FnOnce(&mut RingAccess<'_>)) {
        let shared = self.shared();
        shared.call_and_wake(|state| call(&mut state.node.ring(shared.clock.now())));
    }

    /// Starts a query, and waits for its answer.
    async fn ask(
        &self,
        call: impl FnOnce(&mut RingAccess<'_>) -> Result<QueryId, RingError>,
    ) -> Result<RingAnswer, RingError> {
        let shared = self.shared();
        let query = shared.call_and_wake(|state| {
            if !state.is_running() {
                return Err(RingError::Stopped);
            }
            let query = call(&mut state.node.ring(shared.clock.now()))?;
            state.ring_answers.insert(query, None);
            Ok(query)
        })?;
        let _place = AnswerPlace { shared, query };
        let answer = shared
            .when(Until::RingAnswered(query), |state| state.ring_answers.remove(&query).flatten());
        answer.await.unwrap_or(Err(RingError::Stopped))
    }

    /// Adds a node through which to reach the ring. The portals of this node's channels are added
    /// by themselves. A node with no portal is a ring of its own, which others may join.
    pub fn add_portal(&self, addr: SocketAddr) {
        self.tell(|ring| ring.add_portal(addr));
    }

    /// The ring's counters.
    pub fn stats(&self) -> RingStats {
        self.shared().lock().node.ring_stats()
    }

    /// Takes a place in the ring, where this node can be found by its peer id, is sent lists'
    /// payloads, and routes for others. After a timeout it keeps trying.
    pub async fn join(&self) -> Result<(), RingError> {
        self.ask(|ring| ring.join()).await.map(drop)
    }

    /// [Joins](Self::join) the ring, holds `name` until it is withdrawn, and returns once others can
    /// resolve it. A group's or a user's name needs a voucher. After a timeout it keeps trying.
    pub async fn publish(&self, name: Name, voucher: Option<Voucher>) -> Result<(), RingError> {
        self.ask(|ring| ring.publish(name, voucher)).await.map(drop)
    }

    /// Gives up a name.
    pub fn withdraw(&self, name: &Name) {
        self.tell(|ring| ring.withdraw(name));
    }

    /// Waits until a name is withdrawn because its voucher has run out, and returns it. It returns
    /// `None` when the node stops.
    pub async fn lapsed(&self) -> Option<Name> {
        self.shared().when(Until::Lapsed, |state| state.lapsed_names.pop_first()).await
    }

    /// Looks for up to `limit` holders of a name, and for at most 4,096. One is quickest.
    pub async fn resolve(&self, name: &Name, limit: usize) -> Result<Resolution, RingError> {
        self.ask(|ring| ring.resolve(name, limit)).await.map(into_resolution)
    }

    /// As `resolve`, or with no name as `resolve_any`, with what has been found within `time`.
    pub(crate) fn resolve_within(
        &self,
        name: Option<&Name>,
        limit: usize,
        time: Duration,
    ) -> Result<Resolution, RingError> {
        let answer = self.ask(|ring| {
            let query = match name {
                Some(name) => ring.resolve(name, limit)?,
                None => ring.resolve_any()?,
            };
            ring.hurry(query, time);
            Ok(query)
        });
        block_on(answer).map(into_resolution)
    }

    /// Looks for a node at random, such as a newcomer might use as its portal.
    pub async fn resolve_any(&self) -> Result<Resolution, RingError> {
        self.ask(|ring| ring.resolve_any()).await.map(into_resolution)
    }

    /// Has the nodes nearest to `key` keep a pointer to this one, until it is withdrawn.
    pub async fn publish_key(&self, key: &[u8]) -> Result<(), RingError> {
        self.ask(|ring| ring.publish_key(key)).await.map(drop)
    }

    /// Gives up a key.
    pub fn withdraw_key(&self, key: &[u8]) {
        self.tell(|ring| ring.withdraw_key(key));
    }

    /// Looks up many keys at once. For each in the order given, it returns its holders, or `None` if
    /// its keeper was not reached.
    pub async fn find_keys(
        &self,
        keys: &[impl AsRef<[u8]>],
        how: Splitting,
    ) -> Result<Vec<Option<Vec<Instance>>>, RingError> {
        let RingAnswer::Keys(holders) = self.ask(|ring| ring.find_keys(keys, how)).await? else {
            unreachable!("{WRONG_KIND_OF_ANSWER}")
        };
        Ok(holders)
    }

    /// Sends one payload to many peers that have [joined](Self::join) the ring, each at most once.
    /// It is signed, but forwarders can read it.
    pub async fn send_to_all(
        &self,
        peers: &[PeerId],
        payload: impl Into<Bytes>,
        how: Splitting,
    ) -> Result<Receipt, RingError> {
        let RingAnswer::Sent(receipt) =
            self.ask(|ring| ring.send_to_all(peers, payload, how)).await?
        else {
            unreachable!("{WRONG_KIND_OF_ANSWER}")
        };
        Ok(receipt)
    }

    /// The next payload that was sent to a list with this node on it, or `None` when the node
    /// stops. It is cancel-safe. While 16 MiB are unread, more are refused.
    pub async fn recv(&self) -> Option<Delivery> {
        self.shared().when(Until::Delivered, |state| state.node.poll_delivery()).await
    }

    /// Has this node take and forward lists only from these origins, or with `None` from anyone.
    pub fn restrict_senders(&self, senders: Option<Vec<PeerId>>) {
        self.tell(|ring| ring.restrict_senders(senders));
    }
}

/// Gives each async call a twin that blocks.
macro_rules! blocking {
    ($($twin:ident = $call:ident($($arg:ident: $type:ty),*) -> $output:ty;)*) => {
        impl Ring {$(
            #[doc = concat!("[`", stringify!($call), "`](Self::", stringify!($call), "), for code that is not async.")]
            pub fn $twin(&self, $($arg: $type),*) -> $output {
                block_on(self.$call($($arg),*))
            }
        )*}
    };
}

blocking! {
    join_blocking = join() -> Result<(), RingError>;
    publish_blocking = publish(name: Name, voucher: Option<Voucher>) -> Result<(), RingError>;
    lapsed_blocking = lapsed() -> Option<Name>;
    resolve_blocking = resolve(name: &Name, limit: usize) -> Result<Resolution, RingError>;
    resolve_any_blocking = resolve_any() -> Result<Resolution, RingError>;
    publish_key_blocking = publish_key(key: &[u8]) -> Result<(), RingError>;
    find_keys_blocking = find_keys(keys: &[impl AsRef<[u8]>], how: Splitting) -> Result<Vec<Option<Vec<Instance>>>, RingError>;
    send_to_all_blocking = send_to_all(peers: &[PeerId], payload: impl Into<Bytes>, how: Splitting) -> Result<Receipt, RingError>;
    recv_blocking = recv() -> Option<Delivery>;
}

const WRONG_KIND_OF_ANSWER: &str = "the core answers each query in its own kind";

fn into_resolution(answer: RingAnswer) -> Resolution {
    let RingAnswer::Resolved(resolution) = answer else { unreachable!("{WRONG_KIND_OF_ANSWER}") };
    resolution
}
