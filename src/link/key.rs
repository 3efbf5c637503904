//! The shared secret and its file.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;

use anyhow::{Context, anyhow, bail};
use blake2::{Blake2s256, Digest};

const PREFIX: &str = "tapdiff-key-";
const VERSION: &str = "1";

/// The secret that probes and collectors share.
#[derive(Clone)]
pub struct Key([u8; 32]);

impl Key {
    /// Writes a new key that only its owner can read. Never replaces a file.
    pub fn generate(path: &Path) -> anyhow::Result<()> {
        let mut secret = [0; 32];
        getrandom::fill(&mut secret).map_err(|error| anyhow!("no random numbers: {error}"))?;
        let written = OpenOptions::new()
            .write(true)
            .create_new(true)
            .mode(0o600)
            .open(path)
            .and_then(|mut file| {
                writeln!(file, "{PREFIX}{VERSION}:{}", hex::encode(secret))?;
                file.sync_all()
            });
        match written {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                bail!(
                    "{} already exists, and a key is never overwritten",
                    path.display()
                )
            }
            written => written.with_context(|| format!("cannot write {}", path.display())),
        }
    }

    /// Reads a key, and says whether every user of the machine could.
    pub fn read(path: &Path) -> anyhow::Result<(Key, bool)> {
        let read = || {
            let (file, mut bytes) = (File::open(path)?, Vec::new());
            (&file).take(1024).read_to_end(&mut bytes)?;
            anyhow::Ok((
                Key::parse(&String::from_utf8_lossy(&bytes))?,
                file.metadata()?.mode() & 0o004 != 0,
            ))
        };
        read().with_context(|| format!("key file {}", path.display()))
    }

    pub(super) fn parse(text: &str) -> anyhow::Result<Key> {
        let text = text.trim_start_matches('\u{feff}').trim();
        let mut secret = [0; 32];
        match text
            .strip_prefix(PREFIX)
            .and_then(|rest| rest.split_once(':'))
        {
            Some((VERSION, digits)) if hex::decode_to_slice(digits, &mut secret).is_ok() => {
                Ok(Key(secret))
            }
            Some((VERSION, _)) => bail!("the key is damaged: expected 64 hexadecimal digits"),
            Some(_) => bail!("the key is of a later format than this tapdiff reads"),
            None => bail!("not a tapdiff key; make one with `tapdiff keygen FILE`"),
        }
    }

    /// The handshake's pre-shared key.
    pub(super) fn link_secret(&self) -> [u8; 32] {
        self.derive("tapdiff link")
    }

    /// What keys the fingerprints. It tells nothing of the link's key.
    pub fn seed(&self) -> u64 {
        u64::from_le_bytes(std::array::from_fn(|index| {
            self.derive("tapdiff fingerprints")[index]
        }))
    }

    fn derive(&self, purpose: &str) -> [u8; 32] {
        Blake2s256::new()
            .chain_update(purpose)
            .chain_update(self.0)
            .finalize()
            .into()
    }
}
