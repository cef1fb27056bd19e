//! The records that this instance wrote last. It saves a read, and a commit checks whatever it gives.

use std::collections::HashMap;
use std::sync::Arc;

use crate::store::Revision;
use crate::values::Imsi;

/// When this much has been put in, all that is older goes.
const GENERATION_BYTES: usize = 64 << 20;
const OVERHEAD_BYTES: usize = 64;

#[derive(Default)]
pub struct Cache {
    young: HashMap<Imsi, (Revision, Arc<[u8]>)>,
    old: HashMap<Imsi, (Revision, Arc<[u8]>)>,
    young_bytes: usize,
}

impl Cache {
    /// Removes it too, so that a request that fails leaves nothing doubtful behind.
    pub fn take(&mut self, imsi: Imsi) -> Option<(Revision, Arc<[u8]>)> {
        let young = self.young.remove(&imsi);
        self.young_bytes -= young.as_ref().map_or(0, |(_, octets)| octets.len() + OVERHEAD_BYTES);
        young.or(self.old.remove(&imsi))
    }

    pub fn put(&mut self, imsi: Imsi, revision: Revision, octets: Arc<[u8]>) {
        self.take(imsi);
        if self.young_bytes > GENERATION_BYTES {
            (self.old, self.young_bytes) = (std::mem::take(&mut self.young), 0);
        }
        self.young_bytes += octets.len() + OVERHEAD_BYTES;
        self.young.insert(imsi, (revision, octets));
    }
}
