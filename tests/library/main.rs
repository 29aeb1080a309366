//! The library through its public API. None of these tests needs an outside server.

#[path = "../support/mod.rs"]
mod support;

#[cfg(feature = "admin")]
mod admin;
mod apps;
mod axum_apps;
mod batches;
mod bodies;
mod clients;
#[cfg(all(unix, feature = "disk"))]
mod disk;
mod economy;
mod flights;
#[cfg(feature = "go")]
mod go_dialects;
#[cfg(feature = "grpc")]
mod grpc;
mod handshake;
mod http_keys;
mod http_reuse;
mod invalidation;
mod invalidation_log;
mod key_settings;
#[cfg(feature = "kv")]
mod kv;
mod membership;
#[cfg(feature = "metrics")]
mod metrics_bridge;
mod middleware;
mod outages;
mod pauses;
mod pressure;
mod real_sites;
#[cfg(feature = "reqwest-middleware")]
mod reqwest_clients;
mod ring;
mod scale;
mod security;
mod service;
mod shield;
#[cfg(feature = "grpc")]
mod shield_table;
mod slices;
mod soft_removal;
mod transports;
mod turns;
mod unfinished_loads;
mod value_encodings;
#[cfg(feature = "json")]
mod value_errors;
mod value_reads;
mod value_stores;
mod values;
