//! Gives up what root can do. Capabilities belong to a thread, so this comes before any other starts.

use anyhow::Context;
use caps::{CapSet, Capability, CapsHashSet};
use nix::sys::prctl;
use nix::unistd::{Uid, User, setgid, setgroups, setuid};

/// Switches to `user` if started as root, and keeps no capability but the one to reopen an
/// interface, if `captures`.
pub(super) fn drop_privileges(user: Option<&str>, captures: bool) -> anyhow::Result<()> {
    let find = |name: &str| User::from_name(name).ok().flatten();
    if Uid::effective().is_root() {
        match user {
            Some(name) => {
                let user = find(name).with_context(|| format!("no such user {name:?}"))?;
                switch_to(&user).with_context(|| format!("cannot switch to the user {name:?}"))?;
            }
            // A container may have no other account; its root still loses its capabilities.
            None => {
                _ = find("tapdiff")
                    .or_else(|| find("nobody"))
                    .map(|user| switch_to(&user))
            }
        }
    }
    let limit = || {
        let mut kept: CapsHashSet = caps::read(None, CapSet::Permitted)?;
        kept.retain(|&it| captures && it == Capability::CAP_NET_RAW);
        caps::clear(None, CapSet::Inheritable)?;
        caps::set(None, CapSet::Effective, &kept)?;
        caps::set(None, CapSet::Permitted, &kept)?;
        anyhow::Ok(prctl::set_no_new_privs()?)
    };
    limit().context("cannot give up privileges")
}

fn switch_to(user: &User) -> nix::Result<()> {
    prctl::set_keepcaps(true)?;
    setgroups(&[])?;
    setgid(user.gid)?;
    setuid(user.uid)
}
