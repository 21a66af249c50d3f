//! Which node got which message, and how long that took.

use std::{
    sync::{
        Mutex, OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
    time::{Duration, Instant},
};

use hdrhistogram::Histogram;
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
    /// A bit for each message.
    seen: Vec<u64>,
    latencies_us: Histogram<u64>,
    last: Option<Instant>,
}

/// To three digits, so that it does not grow with the number of messages.
fn histogram() -> Histogram<u64> {
    Histogram::new(3).expect("three digits are allowed")
}

impl Tally {
    pub fn new(nodes: usize, messages: usize) -> Self {
        let received = |_| {
            Mutex::new(Received {
                seen: vec![0; messages.div_ceil(64)],
                latencies_us: histogram(),
                last: None,
            })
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
        let Some(number) = payload.first_chunk().map(|&bytes| u64::from_le_bytes(bytes) as usize)
        else {
            return;
        };
        let Some((sent, holders)) = self.messages.get(number) else { return };
        let mut received = self.nodes[node].lock().expect("nothing panics under this lock");
        let (word, bit) = (&mut received.seen[number / 64], 1 << (number % 64));
        let Some(&sent) = sent.get().filter(|_| *word & bit == 0) else { return };
        *word |= bit;
        received.last = Some(now);
        received.latencies_us += (now - sent).as_micros() as u64;
        if holders.fetch_add(1, Ordering::Relaxed) + 2 == self.nodes.len() {
            self.complete.fetch_add(1, Ordering::Relaxed);
            self.progress.notify_one();
        }
    }

    pub fn complete(&self) -> usize {
        self.complete.load(Ordering::Relaxed)
    }

    /// Waits until `count` messages are complete. Returns false if none completes for `stall`.
    pub async fn completed(&self, count: usize, stall: Duration) -> bool {
        while self.complete() < count {
            if timeout(stall, self.progress.notified()).await.is_err() {
                return false;
            }
        }
        true
    }

    /// The latencies of the deliveries since the last call, and when the last one was.
    pub fn take_latencies(&self) -> (Histogram<u64>, Option<Instant>) {
        let (mut latencies, mut end) = (histogram(), None);
        for node in &self.nodes {
            let mut received = node.lock().expect("nothing panics under this lock");
            latencies += std::mem::replace(&mut received.latencies_us, histogram());
            end = end.max(received.last.take());
        }
        (latencies, end)
    }
}
