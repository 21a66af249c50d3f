//! What the subcommands share. Start at `session`, which is the one way to start a node.

pub mod app_session;
pub mod channel_args;
pub mod directory_client;
pub mod events;
pub mod files;
pub mod lines;
pub mod members_file;
pub mod nat;
pub mod output;
pub mod parse;
pub mod poster;
pub mod runtime;
pub mod session;
pub mod settings;
pub mod usage;
pub mod web;
