//! The binary, as scripts and people use it.

#![cfg(unix)]

mod commands;
mod errors;
mod join;
mod process;
