//! The encrypted link between a probe and its collectors.
