//! The `relaygrid` command. Data goes to standard output and status to standard error.

mod apps;
mod bench;
mod channel;
mod demo;
mod directory;
mod doctor;
mod events;
mod files;
mod join;
mod keygen;
mod lines;
mod members_file;
mod name;
mod nat;
mod output;
mod place;
mod portal;
mod runtime;
mod session;
mod settings;
mod sim;
mod web;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, error::ErrorKind};
use tracing_subscriber::EnvFilter;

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
    File(apps::file::Args),
    /// Make a feed of topics, publish to it, subscribe to it, and meter its subscribers
    #[command(subcommand)]
    Feed(apps::feed::Args),
    /// Sell, bid and watch, with no auctioneer
    #[command(subcommand)]
    Auction(apps::auction::Args),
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

/// Ends the program as for any other mistake on the command line.
fn wrong_call(message: impl std::fmt::Display) -> ! {
    Command::command().error(ErrorKind::ValueValidation, message).exit()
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
            .unwrap_or_else(|it| wrong_call(format_args!("RELAYGRID_LOG: {it}")));
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).init();
    }
    let outcome = match Command::parse() {
        Command::Demo(args) => demo::run(args),
        Command::Keygen(args) => keygen::run(args),
        Command::Join(args) => join::run(args),
        Command::Portal(args) => portal::run(args),
        Command::Name(args) => name::run(args),
        Command::Channel(args) => channel::run(args),
        Command::File(args) => apps::file::run(args),
        Command::Feed(args) => apps::feed::run(args),
        Command::Auction(args) => apps::auction::run(args),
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
