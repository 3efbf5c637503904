//! The findings of a replay, written out for people and programs.
