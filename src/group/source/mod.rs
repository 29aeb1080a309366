//! The way to the wrapped service.

pub(super) mod back_off;
pub(super) mod batch;
pub(super) mod caller_bound;
pub(super) mod flight_limit;
pub(super) mod predictor;
pub(super) mod private_keys;
pub(super) mod source_limit;
