//! What one point's thread puts aside about its conversations.

use std::io;

use foldhash::HashMap;

use crate::engine::evidence::{Account, Archive, Remark};
use crate::engine::learn::Sampled;
use crate::packet::{Address, Sighting};
use crate::replay::spool::Spool;

/// The first packets of each source are sampled, so that a small one gets its direction.
const FIRSTS_EACH: u32 = 3;
const MAX_FIRSTS: usize = 6000;

/// A capture's accounts and remarks, in no useful order.
#[derive(Default)]
pub(in crate::replay) struct Records {
    pub closed: Spool<Account>,
    /// The accounts that were open at the end.
    pub open: Vec<Account>,
    pub remarks: Spool<Remark>,
}

impl Records {
    /// Shows `each` every account, until it fails.
    pub fn read_accounts(
        &self,
        mut each: impl FnMut(&Account) -> io::Result<()>,
    ) -> io::Result<()> {
        self.closed.read(&mut each)?;
        self.open.iter().try_for_each(each)
    }
}

#[derive(Default)]
pub(super) struct Archivist {
    pub records: Records,
    pub firsts: Vec<Sampled>,
    /// How many of `firsts` each source has; `None` if each flow is to have its own.
    sources: Option<HashMap<Address, u32>>,
    pub failure: Option<io::Error>,
}

impl Archivist {
    /// Behind a NAT each flow's first packets are sampled, to learn its other form.
    pub fn new(samples_each_flow: bool) -> Archivist {
        Archivist {
            sources: (!samples_each_flow).then(HashMap::default),
            ..Archivist::default()
        }
    }
}

impl Archive for Archivist {
    #[inline(never)]
    fn account(&mut self, account: &Account) {
        if let Err(error) = self.records.closed.push(*account) {
            self.failure = Some(error);
        }
    }

    #[inline(never)]
    fn remark(&mut self, remark: Remark) {
        if let Err(error) = self.records.remarks.push(remark) {
            self.failure = Some(error);
        }
    }

    #[inline(never)]
    fn early(&mut self, &sighting: &Sighting) {
        if sighting.follows() || self.firsts.len() >= MAX_FIRSTS {
            return;
        }
        if let Some(sources) = &mut self.sources {
            let earlier = sources.entry(sighting.flow.src).or_default();
            if *earlier == FIRSTS_EACH {
                return;
            }
            *earlier += 1;
        }
        self.firsts.push(Sampled {
            sighting,
            copies: 0,
        });
    }
}
