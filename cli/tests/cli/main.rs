//! The binary, as scripts and people use it.

#![cfg(unix)]

mod channels;
mod commands;
mod errors;
mod healing;
mod join;
mod lab;
mod names;
mod nat;
mod process;
mod resolvers;
