//! The allocators under test, each reduced to a name and a way to build it in lent memory.

pub mod caches;
pub mod checked;
mod frame_alloc;
pub mod frames;
pub mod guarded;
pub mod hardened;
pub mod libkernel;
pub mod locks;
pub mod ours;
pub mod peers;
mod wrap;

use std::alloc::GlobalAlloc;
use std::panic::{self, AssertUnwindSafe};
use std::slice;

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use crate::arena::Memory;

/// What a column means for the ratio of its row.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Role {
    /// kheap: the figure that is judged.
    Subject,
    /// A rival: the best of them sets the ratio.
    Peer,
    /// Shown for scale only.
    Reference,
}

/// A heap that is ready for calls.
pub enum Instance<'a> {
    Shared(Box<dyn GlobalAlloc + Sync + 'a>),
    OneThread(Box<dyn GlobalAlloc + 'a>),
}

impl Instance<'_> {
    pub fn get(&self) -> &dyn GlobalAlloc {
        match self {
            Self::Shared(heap) => &**heap,
            Self::OneThread(heap) => &**heap,
        }
    }

    /// The heap, if threads may share it.
    pub fn shared(&self) -> Option<&(dyn GlobalAlloc + Sync)> {
        match self {
            Self::Shared(heap) => Some(&**heap),
            Self::OneThread(_) => None,
        }
    }

    /// The size of the allocator's own struct, which lies outside its memory.
    pub fn struct_bytes(&self) -> usize {
        size_of_val(self.get())
    }
}

type Build = fn(Memory<'_>) -> Instance<'_>;

#[derive(Clone, Copy)]
pub struct Contender {
    pub name: &'static str,
    pub role: Role,
    /// Its configurations. Timed rows use the first; memory rows keep the best of all.
    builds: &'static [Build],
}

impl Contender {
    const fn new(name: &'static str, role: Role, builds: &'static [Build]) -> Self {
        Self { name, role, builds }
    }

    pub fn build<'a>(&self, memory: Memory<'a>) -> Instance<'a> {
        self.builds[0](memory)
    }

    /// The allocator in each of its configurations.
    pub fn variants(self) -> impl Iterator<Item = Self> {
        self.builds.iter().map(move |build| Self { builds: slice::from_ref(build), ..self })
    }

    /// Runs `work` on this allocator, and gives `None` if it panics. Only kheap's panics end the run.
    pub fn survive<T>(&self, work: impl FnOnce() -> T) -> Option<T> {
        match self.role {
            Role::Subject => Some(work()),
            // Each heap is built afresh, so nothing that a panic leaves half done is seen again.
            _ => panic::catch_unwind(AssertUnwindSafe(work)).ok(),
        }
    }

    /// The same allocator, shown for scale.
    pub const fn as_reference(self) -> Self {
        Self { role: Role::Reference, ..self }
    }
}

/// `subject`, then `others`.
pub fn beside(subject: Contender, others: &[&[Contender]]) -> Vec<Contender> {
    [vec![subject], others.concat()].concat()
}

/// Every allocator that the command line can name. Those with no lock are left out, but for ours.
pub fn all() -> Vec<Contender> {
    let references = [peers::MALLOC, peers::LOCK_ONLY, peers::NO_HEAP];
    [
        &ours::ALL[..],
        &caches::ALL,
        &checked::LOCKED_HEAP,
        &checked::KERNEL_HEAP,
        &[hardened::LOCKED_HEAP, hardened::KERNEL_HEAP, guarded::KERNEL_HEAP],
        &peers::LOCKED,
        &peers::CACHING,
        &frames::PEERS,
        &references,
    ]
    .concat()
}

pub fn named(name: &str) -> Result<Contender> {
    all().into_iter().find(|contender| contender.name == name).with_context(|| {
        let names: Vec<_> = all().iter().map(|contender| contender.name).collect();
        format!("no allocator is named {name:?}; there are {}", names.join(", "))
    })
}
