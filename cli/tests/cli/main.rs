//! The binary, as scripts and people use it.

#![cfg(unix)]

mod auctions;
mod channels;
mod commands;
mod directory;
mod errors;
mod feeds;
mod files;
mod folder;
mod formats;
mod healing;
mod join;
mod lab;
mod names;
mod nat;
mod page;
mod process;
mod released;
mod resolvers;
mod sleep;
