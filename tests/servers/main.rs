//! The library against outside programs. These tests are ignored by a plain `cargo test`;
//! `scripts/test` installs the programs and runs them.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "dns")]
mod dns;
#[cfg(feature = "grpc")]
mod grpcio;
#[cfg(feature = "redis")]
mod redis;
#[cfg(feature = "admin")]
mod shop_example;
