//! Writes the sample pairs of `captures/`, with their answers, into the folder given.

#[path = "../tests/support/mod.rs"]
pub mod support;

fn main() -> std::io::Result<()> {
    let folder = std::env::args_os().nth(1).unwrap_or("captures".into());
    for (path, bytes) in support::samples::files() {
        let path = std::path::Path::new(&folder).join(path);
        path.parent().map_or(Ok(()), std::fs::create_dir_all)?;
        std::fs::write(path, bytes)?;
    }
    Ok(())
}
