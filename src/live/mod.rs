//! The long-running commands: `watch`, `probe` and `collect`.

mod clock;
mod collect;
mod distant;
mod options;
mod printer;
mod privileges;
mod probe;
mod publisher;
mod remote;
mod tap;
mod unseen;
mod watch;

pub use collect::collect;
pub use options::*;
pub use probe::probe;
pub use watch::watch;
