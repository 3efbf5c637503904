//! The `tapdiff` command.

fn main() -> std::process::ExitCode {
    tapdiff::run()
}
