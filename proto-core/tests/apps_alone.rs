//! The applications, compiled outside the crate. This fails to build if one uses more than the public API.

// Nothing here calls most of them, and outside the crate its enums need wildcards that inside they do not.
#![allow(unused)]

extern crate alloc;

use relaygrid_core::*;

#[path = "../src/apps/mod.rs"]
mod apps;
