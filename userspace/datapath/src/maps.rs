//! Typed access to the programs' maps.
//!
//! It makes the system calls itself, since aya has no batched look-up and takes no value with atomics in it.

use std::collections::BTreeMap;
use std::io;
use std::marker::PhantomData;
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, AsRawFd};
use std::ptr;

use aya::maps::{MapData, PerCpuArray};
use holdline_router::table::FlowKey;
use holdline_router::{Counted, Outcome, Reason};

use crate::{Error, Object};

const REMEDY: &str = "restart the daemon; connections carry on meanwhile";

/// How many entries one system call reads.
const BATCH: usize = 1024;

/// A type that a map holds.
///
/// # Safety
///
/// It owns nothing, all zeros are a valid value, and so is any mixture of the bytes of valid values, which is
/// what reading an entry while a program changes it can give.
pub unsafe trait Stored: 'static {}

macro_rules! stored {
    ($($kind:ty),+) => {$(
        // SAFETY: `repr(C)`, and made of integers, and of flags and enums that fit in one byte and start at zero.
        unsafe impl Stored for $kind {}
    )+};
}

stored!(u32, u64, FlowKey, holdline_router::wire::Endpoint);
const _: () = {
    use holdline_router::replica::{Connection, Settings, Transcript};
    stored!(Connection, Settings, Transcript);
};
const _: () = {
    use holdline_router::tunnel::{Settings, Tunnel, Usage};
    stored!(Settings, Tunnel, Usage);
};
const _: () = {
    use holdline_router::steer::{Pool, Route, RouteKey};
    stored!(Pool, Route, RouteKey);
};
const _: () = {
    use holdline_router::gateway::{
        Clock, Difference, DifferenceKey, Enrolment, Flow, Peer, Service, Settings,
    };
    stored!(Clock, Difference, DifferenceKey, Enrolment, Flow, Peer, Service, Settings);
};

/// The `map_elem` member of `union bpf_attr`.
#[repr(C)]
struct ElementCall {
    map: u32,
    padding: u32,
    key: u64,
    value: u64,
    flags: u64,
}

/// The `batch` member of `union bpf_attr`.
#[repr(C)]
struct BatchCall {
    from: u64,
    next: u64,
    keys: u64,
    values: u64,
    count: u32,
    map: u32,
    flags: [u64; 2],
}

const LOOKUP: i32 = 1;
const UPDATE: i32 = 2;
const DELETE: i32 = 3;
const LOOKUP_BATCH: i32 = 24;

/// # Safety
///
/// `call` is the argument that `command` takes, and its addresses are of buffers of the map's sizes.
unsafe fn bpf<T>(command: i32, call: &mut T) -> io::Result<()> {
    // SAFETY: the caller's promise.
    match unsafe { libc::syscall(libc::SYS_bpf, command, ptr::from_mut(call), size_of::<T>()) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// A map from `K` to `V`.
#[derive(Debug)]
pub struct Dictionary<K, V> {
    data: MapData,
    name: &'static str,
    types: PhantomData<fn(K) -> V>,
}

/// An array of `V`.
pub type Slots<V> = Dictionary<u32, V>;

/// One shelf of a connection table.
pub type Shelf<V> = Dictionary<FlowKey, V>;

impl<K: Stored, V: Stored> Dictionary<K, V> {
    pub(crate) fn of(object: &Object, name: &'static str) -> Result<Self, Error> {
        let data = object.map_data(name)?;
        let info =
            data.info().map_err(|error| Error::kernel(format!("query the map {name}"), error, REMEDY))?;
        if (info.key_size() as usize, info.value_size() as usize) != (size_of::<K>(), size_of::<V>()) {
            let remedy = "run `holdline undo`, which drops this node's connections, and start again";
            return Err(Error::new(format!("adopt the map {name}"), "its entries have another size", remedy));
        }
        Ok(Self { data, name, types: PhantomData })
    }

    fn fd(&self) -> u32 {
        self.data.fd().as_fd().as_raw_fd().cast_unsigned()
    }

    fn error(&self, verb: &str, error: io::Error) -> Error {
        Error::kernel(format!("{verb} the map {}", self.name), error, REMEDY)
    }

    /// Makes one call about `key`, and says whether the key was there.
    ///
    /// # Safety
    ///
    /// `value` is null for a deletion, and otherwise is a `V` that the command may read or write.
    unsafe fn call(&self, command: i32, key: &K, value: *const V) -> io::Result<bool> {
        let key = ptr::from_ref(key).expose_provenance() as u64;
        let mut call = ElementCall {
            map: self.fd(),
            padding: 0,
            key,
            value: value.expose_provenance() as u64,
            flags: 0,
        };
        // SAFETY: `of` has checked the sizes of `K` and `V` against the map's.
        match unsafe { bpf(command, &mut call) } {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(false),
            other => other.map(|()| true),
        }
    }

    /// The value for `key`.
    pub fn get(&self, key: &K) -> Result<Option<V>, Error> {
        let mut value = MaybeUninit::<V>::zeroed();
        // SAFETY: `value` is writable.
        let found = unsafe { self.call(LOOKUP, key, value.as_mut_ptr()) }
            .map_err(|error| self.error("read", error))?;
        // SAFETY: see `Stored`.
        Ok(found.then(|| unsafe { value.assume_init() }))
    }

    /// The bytes of the value for `key`.
    pub fn get_bytes(&self, key: &K) -> Result<Option<Vec<u8>>, Error> {
        let mut bytes = vec![0; size_of::<V>()];
        // SAFETY: `bytes` is writable and has the size of a `V`. The kernel needs no alignment.
        let found = unsafe { self.call(LOOKUP, key, bytes.as_mut_ptr().cast()) };
        Ok(found.map_err(|error| self.error("read", error))?.then_some(bytes))
    }

    /// Sets the value for `key`.
    pub fn set(&self, key: &K, value: &V) -> Result<(), Error> {
        // SAFETY: an update only reads `value`.
        unsafe { self.call(UPDATE, key, value) }.map(drop).map_err(|error| self.error("write", error))
    }

    /// Removes `key`, if it is there.
    pub fn remove(&self, key: &K) -> Result<(), Error> {
        // SAFETY: a deletion takes no value.
        unsafe { self.call(DELETE, key, ptr::null()) }.map(drop).map_err(|error| self.error("write", error))
    }

    /// Visits every entry once, however the programs change the map meanwhile.
    pub fn for_each(&self, mut visit: impl FnMut(&K, &V)) -> Result<(), Error> {
        let mut keys = Box::<[K]>::new_zeroed_slice(BATCH);
        let mut values = Box::<[V]>::new_zeroed_slice(BATCH);
        let mut position = 0_u64;
        let position = (&raw mut position).expose_provenance() as u64;
        let mut from = 0;
        loop {
            let mut call = BatchCall {
                from,
                next: position,
                keys: keys.as_mut_ptr().expose_provenance() as u64,
                values: values.as_mut_ptr().expose_provenance() as u64,
                count: BATCH as u32,
                map: self.fd(),
                flags: [0; 2],
            };
            // SAFETY: the buffers hold `BATCH` entries of the map's sizes, and a position takes four bytes.
            let is_last = match unsafe { bpf(LOOKUP_BATCH, &mut call) } {
                Ok(()) => false,
                Err(error) if error.kind() == io::ErrorKind::NotFound => true,
                Err(error) => return Err(self.error("read", error)),
            };
            for (key, value) in keys.iter().zip(&values).take(call.count as usize) {
                // SAFETY: see `Stored`.
                unsafe { visit(key.assume_init_ref(), value.assume_init_ref()) };
            }
            if is_last {
                return Ok(());
            }
            from = position;
        }
    }
}

/// How often each [`Reason`] has applied, since the maps were made.
pub struct Counters<Set = Reason>(PerCpuArray<MapData, u64>, PhantomData<Set>);

impl<Set: Counted> Counters<Set> {
    pub(crate) fn of(object: &Object) -> Result<Self, Error> {
        let map = aya::maps::Map::PerCpuArray(object.map_data("COUNTERS")?);
        let map = map.try_into().map_err(|error| Error::kernel("open the counters", error, REMEDY))?;
        Ok(Self(map, PhantomData))
    }

    /// The count for one reason, over all CPUs.
    pub fn get(&self, reason: Set) -> u64 {
        self.0.get(&reason.number(), 0).map_or(0, |counts| counts.iter().sum())
    }

    /// Every count by name, under `passed`, `handled`, `dropped` and `events`.
    pub fn all(&self) -> BTreeMap<String, BTreeMap<String, u64>> {
        let mut groups = BTreeMap::<String, BTreeMap<_, _>>::new();
        for &reason in Set::ALL {
            let group = match reason.outcome() {
                Outcome::Passed => "passed",
                Outcome::Handled => "handled",
                Outcome::Dropped => "dropped",
                Outcome::Event => "events",
            };
            groups.entry(group.to_owned()).or_default().insert(reason.name().to_owned(), self.get(reason));
        }
        groups
    }
}

impl Counters {
    /// A line each for the drops and the events in [`Counters::all`], if there have been any.
    pub fn summary(all: &BTreeMap<String, BTreeMap<String, u64>>) -> String {
        let line = |group: &str| {
            let counts = all.get(group)?.iter().filter(|&(_, &count)| count != 0);
            let counts: Vec<_> = counts.map(|(name, count)| format!("{name} {count}")).collect();
            (!counts.is_empty()).then(|| format!("{group}: {}\n", counts.join(", ")))
        };
        ["events", "dropped"].into_iter().filter_map(line).collect()
    }
}
