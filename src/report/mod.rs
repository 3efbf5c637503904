//! Results for people and for programs, one file for each format.

mod doubts;
mod events;
mod html;
mod json;
mod lost;
mod path;
mod sufferers;
mod text;
mod words;

pub use events::{Format, Lines, RunTotals};
pub use html::write_html;
pub use json::write_json;
pub use lost::write_lost;
pub use text::write_text;
pub use words::printable;

/// The version of the JSON report and event lines. Fields are only ever added.
const SCHEMA: u32 = 1;
