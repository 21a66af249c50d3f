//! The applications, compiled outside the crate. This fails to build if one uses more than the public API.

// Nothing here calls most of them, and outside the crate its enums need wildcards that inside they do not.
#![allow(unused)]

extern crate alloc;

use relaygrid_core::*;

/// The one private file that they share with the core. It needs no more than the public API either.
#[path = "../src/base"]
mod base {
    pub mod pasted_text;

    mod error {
        pub use relaygrid_core::TextError;
    }
}

#[path = "../src/apps/mod.rs"]
mod apps;
