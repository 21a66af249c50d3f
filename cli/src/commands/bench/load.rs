//! What is asked of a run, on either shell: its flags, its channel, and when each message goes.

use std::{
    net::Ipv4Addr,
    ops::Range,
    time::{Duration, Instant},
};

use clap::value_parser;
use rand::{Rng, SeedableRng};
use relaygrid_tokio::{ChannelSpec, MAX_MESSAGE_SIZE, Priority, Setup};

use super::tally::Tally;
use crate::support::runtime::Shell;

pub const WORKERS: usize = 2;

/// A run in which no message completes for this long ends with what it has.
pub const STALL: Duration = Duration::from_secs(10);

#[derive(Clone, clap::Args)]
pub struct Args {
    /// How many nodes there are
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = value_parser!(u16).range(2..))]
    pub nodes: u16,
    /// The size of a message. Its first 8 bytes are its number
    #[arg(long, value_name = "BYTES", default_value_t = 64, value_parser = value_parser!(u32).range(8..=MAX_MESSAGE_SIZE as i64))]
    pub size: u32,
    /// How many messages are published in all
    #[arg(long, value_name = "M", default_value_t = 30_000, value_parser = value_parser!(u32).range(1..))]
    pub messages: u32,
    /// How many of the nodes take turns to publish
    #[arg(long, value_name = "S", default_value_t = 1, value_parser = value_parser!(u16).range(1..))]
    pub senders: u16,
    /// Messages a second, evenly paced [default: as fast as the window allows]
    #[arg(long, value_name = "PER_SEC", value_parser = value_parser!(u32).range(1..))]
    pub rate: Option<u32>,
    /// Without a rate, how many messages may be on their way to some node
    #[arg(long, value_name = "W", default_value_t = 128, value_parser = value_parser!(u32).range(1..))]
    pub window: u32,
    /// The shell that runs the nodes
    #[arg(long, value_enum, default_value = "tokio")]
    pub runtime: Shell,
    /// Use a realtime channel, and defer the checks of signatures
    #[arg(long)]
    pub realtime: bool,
    /// Changes nothing: messages are always signed
    #[arg(long)]
    pub sign: bool,
}

pub fn loopback() -> Setup {
    Setup::default().listen((Ipv4Addr::LOCALHOST, 0).into())
}

pub fn channel(args: &Args) -> ChannelSpec {
    let spec = ChannelSpec::new("relaygrid", "bench");
    if args.realtime { spec.priority(Priority::Realtime).deferred_checks(true) } else { spec }
}

/// Messages to publish, and when.
#[derive(Clone)]
pub struct Load {
    pub numbers: Range<usize>,
    /// The first number and its time.
    pub start: (usize, Instant),
    pub rate: Option<u32>,
    pub window: usize,
    pub payload: Vec<u8>,
}

impl Load {
    pub fn new(args: &Args, numbers: Range<usize>, rate: Option<u32>) -> Self {
        let mut payload = vec![0; args.size as usize];
        rand_chacha::ChaCha8Rng::seed_from_u64(0).fill_bytes(&mut payload);
        Self {
            start: (numbers.start, Instant::now()),
            numbers,
            rate,
            window: args.window as usize,
            payload,
        }
    }

    /// When a message is to go, if they are paced.
    pub fn due(&self, number: usize) -> Option<Instant> {
        Some(
            self.start.1
                + Duration::from_secs_f64((number - self.start.0) as f64 / f64::from(self.rate?)),
        )
    }

    /// If they are not, how many must have reached every node first.
    pub fn awaited(&self, number: usize) -> usize {
        (number + 1).saturating_sub(self.window)
    }

    /// A message's payload. Its clock starts now.
    pub fn stamp(&self, number: usize, tally: &Tally) -> Vec<u8> {
        let mut payload = self.payload.clone();
        tally.on_publish(number, &mut payload);
        payload
    }
}
