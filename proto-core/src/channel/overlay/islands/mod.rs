//! How parts of a channel that have lost touch, called islands, notice that and become one again.
//!
//! An island is named by its root (see `root_route`). Members greet a few strangers now and then, and
//! one whose answer names another root is on another island. Pinning one edge there joins the two.
//! The greetings get rarer with the distance from the root, so a portal gets a few from each island,
//! whatever its size.
//!
//! Start at `island_merge`. `recall` is the quick case, for a neighbour that has just fallen silent.

pub mod island_merge;
pub mod recall;
