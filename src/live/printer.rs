//! Prints lines from a thread of its own, so that a blocked output stalls nothing else.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::Sender;

use crate::report::printable;

const MAX_LINES: usize = 1 << 14;
const MAX_BYTES: usize = 4 << 20;
const LAST_WAIT: Duration = Duration::from_secs(1);

/// One output. Clones share its queue.
#[derive(Clone)]
pub(super) struct Printer {
    lines: Sender<String>,
    waiting_bytes: Arc<AtomicUsize>,
}

impl Printer {
    pub fn new(mut out: impl Write + Send + 'static) -> Printer {
        let (lines, queue) = crossbeam_channel::bounded::<String>(MAX_LINES);
        let printer = Printer {
            lines,
            waiting_bytes: Arc::default(),
        };
        let waiting_bytes = printer.waiting_bytes.clone();
        thread::spawn(move || {
            for line in queue {
                // The metrics are still worth serving when nobody reads.
                _ = out.write_all(line.as_bytes()).and_then(|()| out.flush());
                waiting_bytes.fetch_sub(line.len(), Ordering::Relaxed);
            }
        });
        printer
    }

    pub fn stderr() -> Printer {
        Printer::new(io::stderr())
    }

    /// Queues a line; false if there is no room.
    pub fn print(&self, line: String) -> bool {
        let length = line.len() + 1;
        let has_room = self.waiting_bytes.fetch_add(length, Ordering::Relaxed) <= MAX_BYTES;
        let is_queued = has_room && self.lines.try_send(line + "\n").is_ok();
        if !is_queued {
            self.waiting_bytes.fetch_sub(length, Ordering::Relaxed);
        }
        is_queued
    }

    /// Queues a line that may hold anyone's text.
    pub fn say(&self, line: &str) {
        self.print(printable(line));
    }

    /// Waits a short while for the queue to empty.
    pub fn flush(&self) {
        let started = Instant::now();
        while self.waiting_bytes.load(Ordering::Relaxed) > 0 && started.elapsed() < LAST_WAIT {
            thread::sleep(Duration::from_millis(5));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_blocked_output_costs_lines_and_bounded_memory_but_no_time() {
        let (_unread, blocked) = io::pipe().unwrap();
        let printer = Printer::new(blocked);
        let queued = (0..10_000)
            .filter(|_| printer.print("x".repeat(999)))
            .count();
        assert!(
            (MAX_BYTES / 1000..MAX_BYTES / 1000 + 1100).contains(&queued),
            "{queued}"
        );
    }
}
