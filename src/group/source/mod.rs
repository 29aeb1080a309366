//! The way to the wrapped service: the gate in front of it, and the kinds of load.

pub(super) mod back_off;
pub(super) mod batch;
pub(super) mod caller_bound;
pub(super) mod context;
pub(super) mod flight_limit;
pub(super) mod gate;
pub(super) mod load;
pub(super) mod predictor;
mod source_limit;
