//! Invertible Bloom lookup tables.
