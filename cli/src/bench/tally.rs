//! Which node got which message, and how long that took.

use std::{
    sync::{
        Mutex, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use tokio::{sync::Notify, time::timeout};

pub struct Tally {
    /// For each message, when it was handed to its sender and how many nodes have it.
    messages: Vec<(OnceLock<Instant>, AtomicUsize)>,
    nodes: Vec<Mutex<Received>>,
    /// How many messages have reached every node but their origin.
    complete: AtomicUsize,
    progress: Notify,
}

struct Received {
    seen: Vec<bool>,
    latencies_us: Vec<u32>,
    last: Option<Instant>,
}

impl Tally {
    pub fn new(nodes: usize, messages: usize) -> Self {
        let received = |_| {
            let latencies_us = Vec::with_capacity(messages);
            Mutex::new(Received { seen: vec![false; messages], latencies_us, last: None })
        };
        Self {
            messages: (0..messages).map(|_| Default::default()).collect(),
            nodes: (0..nodes).map(received).collect(),
            complete: AtomicUsize::new(0),
            progress: Notify::new(),
        }
    }

    /// Writes the number into the payload, and starts its clock.
    pub fn on_publish(&self, number: usize, payload: &mut [u8]) {
        payload[..8].copy_from_slice(&(number as u64).to_le_bytes());
        self.messages[number].0.get_or_init(Instant::now);
    }

    /// Counts a delivery, unless it is a repeat or was never published here.
    pub fn on_delivery(&self, node: usize, payload: &[u8]) {
        let now = Instant::now();
        let Some(number) = payload.first_chunk().map(|&it| u64::from_le_bytes(it) as usize) else {
            return;
        };
        let Some((sent, holders)) = self.messages.get(number) else { return };
        let mut received = self.nodes[node].lock().expect("nothing panics under this lock");
        let Some(&sent) = sent.get().filter(|_| !received.seen[number]) else { return };
        (received.seen[number], received.last) = (true, Some(now));
        received.latencies_us.push((now - sent).as_micros() as u32);
        if holders.fetch_add(1, Ordering::Relaxed) + 2 == self.nodes.len() {
            self.complete.fetch_add(1, Ordering::Relaxed);
            self.progress.notify_one();
        }
    }

    /// Waits until `count` messages are complete. Returns false if none completes for `stall`.
    pub async fn completed(&self, count: usize, stall: Duration) -> bool {
        while self.complete.load(Ordering::Relaxed) < count {
            if timeout(stall, self.progress.notified()).await.is_err() {
                return false;
            }
        }
        true
    }

    /// The latency of each delivery since the last call, sorted, and when the last one was.
    pub fn take_latencies(&self) -> (Vec<u32>, Option<Instant>) {
        let (mut latencies, mut end) = (Vec::new(), None);
        for node in &self.nodes {
            let mut received = node.lock().expect("nothing panics under this lock");
            latencies.append(&mut received.latencies_us);
            end = end.max(received.last.take());
        }
        latencies.sort_unstable();
        (latencies, end)
    }
}
