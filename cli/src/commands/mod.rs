//! The subcommands, with a file or a folder for each.

pub mod auction;
pub mod bench;
pub mod channel;
pub mod demo;
pub mod directory;
pub mod doctor;
pub mod feed;
pub mod file;
pub mod join;
pub mod keygen;
pub mod name;
pub mod portal;
pub mod sim;
