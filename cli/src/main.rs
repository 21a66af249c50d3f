//! The `relaygrid` command. Data goes to standard output and status to standard error.

mod commands;
mod support;

use std::process::ExitCode;

use clap::{CommandFactory, Parser};
use tracing_subscriber::EnvFilter;

use self::{
    commands::{
        auction, bench, channel, demo, directory, doctor, feed, file, join, keygen, name, portal,
        sim,
    },
    support::{output, usage::wrong_call},
};

/// Serverless group messaging: every member gets every message, once and in its sender's order.
#[derive(Parser)]
#[command(name = "relaygrid", version)]
enum Command {
    /// Run a real channel on loopback and show it working
    Demo(demo::Args),
    /// Write a new key, and print its peer id
    Keygen(keygen::Args),
    /// Send each line of input to a channel, and print what others send
    Join(join::Args),
    /// Run a node with no channel: a way in, a router of the ring, a relay, a STUN server, and perhaps a DNS gateway and a directory
    Portal(portal::Args),
    /// Publish and resolve names
    #[command(subcommand)]
    Name(name::Args),
    /// Make private and owned channels, invite to them, run them, and check proofs
    #[command(subcommand)]
    Channel(channel::Args),
    /// Send a file to every member of a channel, or receive files
    #[command(subcommand)]
    File(file::Args),
    /// Make a feed of topics, publish to it, subscribe to it, and meter its subscribers
    #[command(subcommand)]
    Feed(feed::Args),
    /// Sell, bid and watch, with no auctioneer
    #[command(subcommand)]
    Auction(auction::Args),
    /// List and create worlds and channels in a directory, and give orders through it
    #[command(subcommand)]
    Directory(directory::Args),
    /// Find out what kind of NAT this machine is behind, and what that means
    Doctor(doctor::Args),
    /// Simulate a broadcast among many peers
    Sim(sim::Args),
    /// Measure a channel on loopback
    Bench(bench::Args),
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

fn completions(shell: clap_complete::Shell) -> anyhow::Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Command::command(), "relaygrid", &mut script);
    String::from_utf8(script)?.lines().try_for_each(output::data)
}

fn main() -> ExitCode {
    if let Ok(filter) = std::env::var("RELAYGRID_LOG") {
        let filter = filter
            .parse::<EnvFilter>()
            .unwrap_or_else(|error| wrong_call(format_args!("RELAYGRID_LOG: {error}")));
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
    }
    let outcome = match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Keygen(args) => keygen::run(args),
        Command::Join(args) => join::run(args),
        Command::Portal(args) => portal::run(args),
        Command::Name(args) => name::run(args),
        Command::Channel(args) => channel::run(args),
        Command::File(args) => file::run(args),
        Command::Feed(args) => feed::run(args),
        Command::Auction(args) => auction::run(args),
        Command::Directory(args) => directory::run(args),
        Command::Doctor(args) => doctor::run(args),
        Command::Sim(args) => sim::run(args),
        Command::Bench(args) => bench::run(args),
        Command::Completions { shell } => completions(shell),
    };
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::status(format_args!("error: {error:#}"));
            ExitCode::FAILURE
        }
    }
}
